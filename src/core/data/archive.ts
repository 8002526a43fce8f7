// What the core needs of whatever stores backups.
import type { Place } from "../../storage/targets/target.js";

/** One stored backup. */
export interface Archive {
  /** Hexadecimal. */
  id: string;
  /** Unix milliseconds. */
  at: number;
  /** As given to `save`. */
  labels: Record<string, string>;
}

/** A folder to save. */
export interface Tree {
  /** Absolute, with no link in it. */
  path: string;
  /** Patterns, as `Folders` knows them. */
  exclude: string[];
}

export interface Work {
  signal: AbortSignal;
  /** Runs in the sandboxes' user namespace, so that an agent without root can read and restore a guest's files. */
  asGuest?: boolean | undefined;
  progress?(doneBytes: number, totalBytes: number): void;
}

export interface Saved extends Archive {
  files: number;
  bytes: number;
  /** What was not in the repository before. */
  addedBytes: number;
}

/** The backups on one target. Calls may overlap; those that cannot share it take turns. */
export interface Repository {
  /** Oldest first. Empty, with nothing written, if there is no repository yet. */
  list(signal: AbortSignal): Promise<Archive[]>;
  /**
   * Makes the repository if need be. All of `trees` is saved, or no backup is left. Files that are as they were in
   * `parent` are not read again.
   */
  save(trees: Tree[], options: Work & { labels: Record<string, string>; parent?: string | undefined }): Promise<Saved>;
  /** One small file, by the path that it was saved from. */
  read(id: string, path: string, signal: AbortSignal): Promise<Buffer>;
  /** Writes each of `paths`, as it was saved, to `into/PATH`. `into` is an empty folder that only we can enter. */
  restore(id: string, paths: string[], into: string, options: Work): Promise<void>;
  forget(ids: string[], signal: AbortSignal): Promise<void>;
  /** Frees the space of what has been forgotten. */
  prune(signal: AbortSignal): Promise<void>;
  /** Checks its structure, and reads `readPercent` of its data. Throws what is wrong. */
  check(readPercent: number, signal: AbortSignal): Promise<void>;
}

export interface Repositories {
  /** Does no I/O. `target` names it in messages, and calls with the same one take turns as they must. */
  open(target: string, place: Place): Repository;
  /** Takes the key out of the escrow on a target that another machine wrote, so that `open` works on it. */
  recover(target: string, place: Place, recoveryCode: string, signal: AbortSignal): Promise<void>;
  /** For an owner who wants to use plain restic. */
  passwordOf(target: string, place: Place, signal: AbortSignal): Promise<string>;
  /** For a hub to keep: the keys and `contents`, as a `text` that needs the recovery code. `keys` changes when they do. */
  escrow(contents: string): { keys: string; text: string } | undefined;
  /** Takes the keys in, and gives the contents. */
  openEscrow(text: string, recoveryCode: string): string;
  /** Whether there is a recovery code that nobody has been shown. */
  readonly hasUnshownCode: boolean;
  /** Gives the code, and forgets it. With `renew` it is a new one, which each target gets with its next use. */
  takeRecoveryCode(renew: boolean): Promise<string>;
}

/** A restored folder that is to take the place of a live one. */
export interface Swap {
  /** Made if it is missing. It stays the same folder, and may be a mount point; its content is what is replaced. */
  live: string;
  /** Ours alone, on the filesystem of `live`: beside it, or directly in it. It is removed at the end. */
  stage: string;
  /** The restored folder, somewhere beneath `stage`. */
  fresh: string;
  /** What matches these in `live` was not in the backup, and stays. */
  keep: string[];
}

export interface Folders {
  /** After a kill at any moment, the same call finishes the job. After it has been finished, it does nothing. */
  swap(swap: Swap, asGuest: boolean): Promise<void>;
}
