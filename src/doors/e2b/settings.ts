// E2B's network options: the policy of ours that they amount to, and the label in which they are kept as given.
import * as z from "zod/mini";
import { excerpt, invalid } from "../../wire/errors.js";
import { flag, list, maybe, text } from "../../wire/fields.js";
import type { Sandbox } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { isPrivate, parseCidr } from "../../wire/ipv4.js";
import { parsePolicy } from "../../wire/network.js";
import { notOffered } from "./failures.js";

/** Every sandbox that the door has made has this label, and its forks inherit it. */
export const SETTINGS_LABEL = "hostler.e2b";
/** A network with nothing allowed, which unlike `none` can be opened later. */
export const CLOSED = "allow=";

const entries = list(text);

const settings = z.object({
  allowOut: maybe(entries),
  denyOut: maybe(entries),
  allowInternetAccess: maybe(flag),
  allowPublicTraffic: maybe(flag),
});
export type Settings = z.output<typeof settings>;

export const egressFields = {
  allowOut: maybe(entries),
  denyOut: maybe(entries),
  rules: maybe(z.record(text, z.unknown())),
  egressProxy: z.optional(z.unknown()),
};

export const networkOptions = z.strictObject({
  ...egressFields,
  allowPublicTraffic: maybe(flag),
  maskRequestHost: maybe(text),
  httpsPorts: maybe(z.array(z.unknown())),
});

export function refuseWhatWeLack({
  rules,
  egressProxy,
  maskRequestHost,
  httpsPorts,
}: z.output<typeof networkOptions>): void {
  if (Object.keys(rules ?? {}).length > 0)
    throw notOffered(
      "network rules that change requests",
      'give the sandbox its credentials with "hostler set --secret"',
    );
  if (egressProxy) throw notOffered("an egress proxy", "set HTTPS_PROXY in envs, and allow the proxy alone");
  if (maskRequestHost)
    throw notOffered("maskRequestHost", "a server sees its own address as Host, and the caller's in X-Forwarded-Host");
  if (httpsPorts?.length)
    throw notOffered("httpsPorts", 'serve plain HTTP, or publish the port with "hostler create -p"');
}

/** Undefined for a sandbox that was made through another door. */
export function settingsOf({ labels }: Sandbox): Settings | undefined {
  const label = labels[SETTINGS_LABEL];
  try {
    return label === undefined ? undefined : settings.parse(JSON.parse(label));
  } catch {
    // Our own API can set any label.
    return undefined;
  }
}

/** Open to whoever knows the id. That is E2B's default, and so not one for a sandbox of another door. */
export function hasPublicPorts(sandbox: Sandbox): boolean {
  const kept = settingsOf(sandbox);
  return kept !== undefined && kept.allowPublicTraffic !== false;
}

export function labelFor(kept: Settings): Record<string, string> {
  return { [SETTINGS_LABEL]: JSON.stringify(kept) };
}

export function policyFor({ allowOut, denyOut, allowInternetAccess }: Settings): string {
  const allowed = allowOut ?? [];
  const run = allowed.find((entry) => !/^[^\s,]+$/.test(entry));
  if (run !== undefined) throw invalid(`cannot allow ${excerpt(run)}; give one name or range in each entry`);
  const allowList = `${CLOSED}${allowed.join(",")}`;
  parsePolicy(allowList);
  // Sandboxes have no IPv6.
  const denied = (denyOut ?? []).filter((entry) => !/^[\da-f]*:[\da-f:]*(\/\d+)?$/i.test(entry));
  const ranges = denied.map((entry) => {
    const range = parseCidr(entry);
    if (range) return range;
    throw invalid(`cannot deny ${excerpt(entry)}; give an address or a CIDR range`);
  });
  if (allowInternetAccess === false || ranges.some(({ bits }) => bits === 0)) return allowList;
  if (!ranges.every(isPrivate))
    throw notOffered("denying part of the internet", "deny 0.0.0.0/0, and list what may be reached in allowOut");
  if (allowed.flatMap((entry) => parseCidr(entry) ?? []).some(isPrivate))
    throw notOffered(
      "private ranges to E2B's callers",
      'the machine\'s owner can open one with "hostler set --net allow=LIST"',
    );
  return "public";
}
