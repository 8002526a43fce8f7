import type { TargetSpec } from "../../storage/targets/target.js";
import type { InstanceSpec } from "../instances/spec.js";

/** The tier on the agent's own disk. It stands where a storage target's id does. */
export const SNAPSHOTS = "snapshot";

/** Who wanted it. `request` is the hub or the guest, and `update` a change of image. */
export type Cause = "schedule" | "owner" | "request" | "update";

export interface BackupFacts {
  instance: string;
  lineage: string;
  /** The target's id when it was made. */
  storage: string;
  /** Empty for the instance itself, or else the name of the bulk holding that it is of. */
  set: string;
  /** The same for those that one command made on several targets, as is `at`. */
  run: string;
  /** Unix milliseconds. */
  at: number;
  /** Its place among the host's backups: `at`, unless the clock has been further ahead. Those of early releases have none. */
  order?: number | undefined;
  cause: Cause;
  /** A snapshot's. */
  name: string;
}

export interface Backup extends BackupFacts {
  id: string;
  /** The id of the target on which it has been found. */
  foundOn: string;
  custodian: string;
  /** Whatever else its custodian needs in order to read it. */
  locator: string;
  /** Restoring it overwrites more than a backup would, so it is never the default or a fallback. */
  onlyIfAsked?: boolean | undefined;
}

/** Names a backup in a record. */
export type Mark = Pick<Backup, "id" | "at" | "order">;

/** All that a new host must be told in order to bring the instance back. It travels inside each backup. */
export interface Manifest {
  spec: InstanceSpec;
  running: boolean;
  /** Every instance that the host had, so that one which was destroyed does not come back with the rest. */
  siblings: string[];
  storage: TargetSpec[];
  /** Its last good backup on each target, by that one's id. */
  good?: Record<string, Mark> | undefined;
}

export function markOf({ id, at, order }: Mark): Mark {
  return { id, at, order };
}

export function orderOf({ at, order = at }: Omit<Mark, "id">): number {
  return order;
}

/** By when they were really made, whatever the clock said. */
export function oldestFirst(one: Mark, other: Mark): number {
  return orderOf(one) - orderOf(other);
}

export function newestOf<T extends Mark>(marks: (T | undefined)[]): T | undefined {
  return marks
    .filter((mark) => mark !== undefined)
    .sort(oldestFirst)
    .at(-1);
}

export function shortId({ id }: Pick<Backup, "id">): string {
  return /^[\da-f]{64}$/.test(id) ? id.slice(0, 8) : id;
}
