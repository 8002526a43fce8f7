// What the owner consents to, and what a break-glass job asks for. The agent and the helper both check by these.
import type { Address } from "./address.js";
import { HostlerError } from "./errors.js";
import { parseSshKey, type SshKey } from "./ssh-key.js";
import { parseDuration } from "./units.js";

const LONGEST_HOURS = 24;

/** The target of a job for the machine itself, and that target's only incarnation. */
export const WHOLE_HOST = "host";

export interface Terms {
  hostId: string;
  /** The minisign public key, as in the configuration. */
  operatorKey: string;
  listen: Address;
}

export interface Opening {
  keyFingerprint: string;
  hostKeyFingerprint: string;
  /** `HOST:PORT`. */
  address: string;
  /** RFC 3339. */
  until: string;
}

export interface BreakGlassStatus {
  state: "off" | "consented" | "open";
  consentedAt?: string | undefined;
  open?: Opening | undefined;
}

export function describeOpening({ keyFingerprint, hostKeyFingerprint, address, until }: Opening): string {
  return `root may log in at ${address} with the key ${keyFingerprint} until ${until}; the host key is ${hostKeyFingerprint}`;
}

/** From a job's arguments. */
export function accessAskedBy({ key, duration = "1h" }: Record<string, string>): { key: SshKey; ms: number } {
  if (key === undefined)
    throw new HostlerError("invalid_request", "a break-glass job needs the SSH key to admit; give --key FILE.pub");
  const ms = parseDuration(duration) ?? 0;
  if (ms >= 1000 && ms <= LONGEST_HOURS * 3_600_000) return { key: parseSshKey(key), ms };
  throw new HostlerError("invalid_request", `the duration must be a time such as "30m", from 1s to ${LONGEST_HOURS}h`);
}

export function noConsent(): HostlerError {
  const advice = 'they can give it on the machine, with "hostler break-glass consent"';
  return new HostlerError("forbidden", `break-glass is off, as the owner's consent is not recorded; ${advice}`);
}
