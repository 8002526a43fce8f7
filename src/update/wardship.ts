// Whether `hostler agent` is a warden, a warden's child, or just the agent. Every start asks, so this loads little.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readTextFile } from "../linux/text-file.js";
import { HostlerError } from "../wire/errors.js";

/** Holds the warden's pid, for its child. */
export const WARDEN_VARIABLE = "HOSTLER_WARDEN";

/** Can be asked once: what the agent starts must not inherit the answer. */
export function isWard(): boolean {
  const warden = process.env[WARDEN_VARIABLE];
  delete process.env[WARDEN_VARIABLE];
  if (warden === undefined || Number(warden) === process.ppid) return warden !== undefined;
  // It died too early for the kernel to take us with it.
  throw new HostlerError("cancelled", "the agent's warden has gone");
}

/** A glance will do: a needless warden is harmless, and the agent reports what is wrong with the file. */
export function needsWarden(home: string, configFile = join(home, "hostler.toml")): boolean {
  if (existsSync(join(home, "update/update.json"))) return true;
  try {
    return /^[ \t]*(\[[ \t]*)?["']?update["']?[ \t]*[\].=]/m.test(readTextFile(configFile));
  } catch {
    return false;
  }
}
