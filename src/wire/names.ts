import { excerpt, HostlerError } from "./errors.js";

/** Names become folder names and hostnames, so they are kept to what is safe as both. */
export function requireName(what: string, name: string): string {
  if (/^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$/.test(name)) return name;
  const rule = 'up to 63 letters, digits, "_", "." and "-", starting with a letter or digit';
  throw new HostlerError("invalid_request", `${excerpt(name)} is not a valid ${what}; use ${rule}`);
}

export function randomId(): string {
  // The global loads on first use, which most runs of the CLI never come to.
  return crypto.randomUUID().slice(-12);
}

/** For a file that is being written, until it takes another's name or is removed. */
export function temporaryName(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(8));
  return `.hostler-${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}.tmp`;
}

export function isTemporaryName(name: string): boolean {
  return /^\.hostler-[0-9a-f]{16}\.tmp$/.test(name);
}

/** They stand where an instance's id does in NATS subjects. */
export const RESERVED_INSTANCE_IDS = ["host", "reply"];
export const LICENSE = /^[\w-]{1,128}$/;
export const SLUG = /^[a-z0-9_-]{1,64}$/;

export function requireInstanceId(id: string): string {
  if (SLUG.test(id) && !RESERVED_INSTANCE_IDS.includes(id)) return id;
  const rule = `up to 64 of a-z, 0-9, "_" and "-", but not ${RESERVED_INSTANCE_IDS.join(" or ")}`;
  throw new HostlerError("invalid_request", `${excerpt(id)} is not a valid instance id; use ${rule}`);
}
