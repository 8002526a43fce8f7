// Proxmox reports nearly every failure as a 500 or a failed task, so only the text tells them apart.
import { type ErrorCode, HostlerError } from "../../../wire/errors.js";

/** An error's `details.reason`. */
export type Reason =
  /** Nothing was sent. */
  | "unreachable"
  /** No answer came, so the request may or may not have been carried out. */
  | "lost"
  | keyof typeof KNOWN;

/** The first that matches counts. */
const KNOWN = {
  killed: [
    /^unexpected status/,
    "internal_error",
    "it was killed; if its guest stays locked, run `pct unlock` on the host",
  ],
  root_only: [/only (?:\w+ for )?root/i, "forbidden", "no API token may do this, so do it as root on the host"],
  privileged: [
    /unable to restore .*\(\/, Sys\.Modify\)/,
    "forbidden",
    "a privileged guest needs Sys.Modify on /, which Hostler does not ask for; grant it, or run `pct restore` as root",
  ],
  privilege: [/permission check failed/i, "forbidden", "`hostler doctor` lists the privileges that the token lacks"],
  no_guest: [/Configuration file '.*' does not exist/, "not_found", "the guest was destroyed, or is on another node"],
  no_snapshot: [/snapshot '.*' does not exist/, "not_found", "check the snapshot's name"],
  no_storage: [/storage '.*' does not exist/, "not_found", "check the storage's id"],
  no_task: [/no such task/, "not_found", "its log is gone, so look at the guest to see what it did"],
  id_taken: [/(?:CT|VM) \d+ already exists/, "conflict", "use another id"],
  name_taken: [/already (?:used|defined)/, "conflict", "use another name"],
  locked: [
    /CT (?:\d+ )?is locked/,
    "conflict",
    "if no task is at work on the guest, run `pct unlock` with its id on the host",
  ],
  busy: [
    /can't lock file '.*pve-config-\d+\.lock' - got timeout/,
    "timeout",
    "try again when the guest's other task has ended",
  ],
  stale: [/detected modified configuration/, "conflict", "something else keeps changing the guest"],
  running: [/CT \d+ (?:already|- container is) running/, "conflict", "stop the guest first"],
  stopped: [/CT \d+ not running/, "conflict", "start the guest first"],
  did_not_stop: [/container did not stop/, "timeout", "allow it longer, or force it to stop"],
  protected: [/protection mode enabled|protected volume/, "conflict", "lift its protection first"],
  same_size: [/already at specified size/, "conflict", "ask for a larger size"],
  shrink: [/unable to shrink/, "invalid_request", "a volume can only grow"],
  no_snapshots: [
    /snapshot feature is not available/,
    "unsupported",
    "every volume must be on LVM-thin, ZFS, RBD or btrfs",
  ],
  not_newest: [/not most recent snapshot/, "conflict", "on ZFS, delete the later snapshots first"],
  offline: [/is not mounted|is not online|storage '.*' is disabled/, "capacity_unavailable", "bring the storage back"],
  full: [/no space left/i, "capacity_unavailable", "free some space on the storage"],
  key: [/(?:missing|wrong) key/, "forbidden", "add the storage with the key that the backup was made with"],
  damaged: [/^verification failed/, "internal_error", "do not rely on this backup, and make a new one"],
} as const satisfies Record<string, [RegExp, ErrorCode, string]>;

/** `what` says what failed, and `text` is Proxmox's account of it. */
export function failure(
  what: string,
  text: string,
  otherwise: ErrorCode,
  details: Record<string, string> = {},
): HostlerError {
  const known = Object.entries(KNOWN).find(([, [pattern]]) => pattern.test(text));
  if (!known) return new HostlerError(otherwise, `${what}: ${text}`, { details });
  const [reason, [, code, advice]] = known;
  return new HostlerError(code, `${what}: ${text}; ${advice}`, { details: { ...details, reason } });
}

export function outage(reason: "unreachable" | "lost", message: string): HostlerError {
  return new HostlerError("capacity_unavailable", message, { details: { reason } });
}

export function hasReason(error: unknown, ...reasons: Reason[]): boolean {
  return error instanceof HostlerError && reasons.some((reason) => reason === error.details.reason);
}

/** Turns the listed failures into `undefined`: `await readConfig(…).catch(tolerating("no_guest"))`. */
export function tolerating(...reasons: Reason[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasReason(error, ...reasons)) throw error;
    return undefined;
  };
}
