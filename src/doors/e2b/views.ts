// Our sandboxes, as E2B's API describes its own.
import type { Sandbox } from "../../wire/gen/hostler/v1/sandbox_pb.js";
import { tokenOf } from "./access.js";
import type { Call } from "./call.js";
import { domainFor } from "./ports.js";
import { hasPublicPorts, SETTINGS_LABEL, settingsOf } from "./settings.js";

/** The SDK decides by it what it may ask for. This one has all that 2.52 knows. */
const ENVD_VERSION = "0.6.4";
const NEVER = "9999-12-31T23:59:59.000Z";

/** One that has stopped or died can be resumed too, from its disk. One that sleeps wakes by itself. */
export function stateOf({ status }: Sandbox): "running" | "paused" {
  return ["paused", "stopped", "error"].includes(status) ? "paused" : "running";
}

export function templateOf({ template, image }: Sandbox): string {
  return template || image;
}

export function metadataOf({ labels }: Sandbox): Record<string, string> {
  return Object.fromEntries(Object.entries(labels).filter(([key]) => key !== SETTINGS_LABEL));
}

export function cpuCountOf({ limits }: Sandbox): number {
  return Math.ceil(limits?.cpus ?? 1);
}

function outline(call: Call, sandbox: Sandbox): object {
  const templateID = templateOf(sandbox);
  const domain = domainFor(call.backend, call.request);
  return {
    sandboxID: sandbox.id,
    templateID,
    alias: templateID,
    clientID: "hostler",
    envdVersion: ENVD_VERSION,
    domain,
  };
}

/** With the tokens, so only for a caller who may go inside. */
export function handleOf(call: Call, sandbox: Sandbox): object {
  return {
    ...outline(call, sandbox),
    envdAccessToken: tokenOf(call.backend, "access", sandbox),
    trafficAccessToken: hasPublicPorts(sandbox) ? null : tokenOf(call.backend, "traffic", sandbox),
  };
}

export function infoOf(call: Call, sandbox: Sandbox): object {
  const { createdAtMs, expiresAtMs, limits, lifetime, mounts } = sandbox;
  const { allowInternetAccess, ...network } = settingsOf(sandbox) ?? {};
  return {
    ...outline(call, sandbox),
    metadata: metadataOf(sandbox),
    startedAt: new Date(Number(createdAtMs)).toISOString(),
    endAt: expiresAtMs > 0 ? new Date(Number(expiresAtMs)).toISOString() : NEVER,
    state: stateOf(sandbox),
    cpuCount: cpuCountOf(sandbox),
    memoryMB: limits?.memoryMb,
    diskSizeMB: limits?.diskMb,
    allowInternetAccess,
    network: Object.keys(network).length > 0 ? network : undefined,
    lifecycle: {
      onTimeout: lifetime?.onExpiry === "destroy" ? "kill" : "pause",
      autoResume: lifetime?.autoResume ?? false,
    },
    volumeMounts: mounts
      .filter(({ source }) => !source.startsWith("/"))
      .map(({ source, target }) => ({ name: source, path: target })),
  };
}
