import { HostlerError } from "./errors.js";

/** Names become folder names and hostnames, so they are kept to what is safe as both. */
export function requireName(what: string, name: string): string {
  if (/^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$/.test(name)) return name;
  const rule = 'up to 63 letters, digits, "_", "." and "-", starting with a letter or digit';
  throw new HostlerError("invalid_request", `${JSON.stringify(name.slice(0, 80))} is not a valid ${what}; use ${rule}`);
}

export function randomId(): string {
  // The global loads on first use, which most runs of the CLI never come to.
  return crypto.randomUUID().slice(-12);
}
