import type { Progress } from "../image.js";
import type { Instance, Removal } from "../instances/instance.js";
import type { InstanceSpec } from "../instances/spec.js";
import type { Backup, BackupFacts, Manifest } from "./backup.js";

export interface Task {
  signal: AbortSignal;
  progress: Progress;
}

export interface SaveOrder extends Task {
  facts: BackupFacts;
  manifest: Manifest;
  exclude: string[];
  /** Takes it even if a folder has become empty. */
  force: boolean;
}

export interface StageOrder extends Task {
  /** Stops the server, where that must come first. */
  halt(): Promise<void>;
  /** Told of data that would be overwritten, in a place that only the backup's own files lead to. It may refuse. */
  occupied?: ((place: string) => void) | undefined;
}

export interface SavedBackup extends Backup {
  bytes?: number | undefined;
  /** What the owner should know, such as data that it could not hold. */
  warnings: string[];
}

/**
 * Knows where one kind of instance keeps its data, and how that is stored and brought back. The order of things, the
 * authority and the journal are the core's. Before an effect that would need undoing, a custodian notes it as `custody`.
 */
export interface Custodian {
  readonly name: string;
  /** Whether a target's server can read its backups, or have it start one of its own making. */
  readonly trustsServers?: boolean;
  keeps(spec: InstanceSpec): boolean;

  /** Oldest first. Empty for a target of a kind that it does not use. */
  list(storage: string, signal: AbortSignal): Promise<Backup[]>;
  manifestOf(backup: Backup, signal: AbortSignal): Promise<Manifest>;
  forget(storage: string, backups: Backup[], signal: AbortSignal): Promise<void>;
  /** Frees the space of what has been forgotten. */
  prune(storage: string, signal: AbortSignal): Promise<void>;
  /** Throws what is wrong with the stored data, of which it reads that share. */
  check(storage: string, readPercent: number, signal: AbortSignal): Promise<void>;

  /** Takes the keys of its backups there out of their escrow. False if it has none there. */
  recover?(storage: string, recoveryCode: string, signal: AbortSignal): Promise<boolean>;

  /** What has to be brought up before it can start for the first time, if anything. */
  baseOf?(instance: Instance): Backup | undefined;
  save(instance: Instance, order: SaveOrder): Promise<SavedBackup>;
  /** Whether it has no data that a restore of that set would overwrite. */
  isVacant(instance: Instance, set: string): Promise<boolean>;
  /** Brings a backup next to the live data, and leaves that as it is. */
  stage(instance: Instance, backup: Backup, order: StageOrder): Promise<void>;
  /** Puts what is staged in place, with the server stopped. After a crash the same call finishes it. */
  commit(instance: Instance): Promise<void>;
  /** Clears up after a `save` or `stage` that did not end. */
  abandon(instance: Instance, signal?: AbortSignal): Promise<void>;
  /** Before each start: makes its volumes, where they are to be. */
  attachStorage(instance: Instance): void;
  /** The instance as a restore test runs it: under `id`, with places of its own, and with no way out. */
  scratchSpec(spec: InstanceSpec, id: string, backup: Backup, signal: AbortSignal): Promise<InstanceSpec>;
  /** Safe to repeat. */
  erase(instance: Instance, removal: Removal, signal: AbortSignal): Promise<void>;
  /** For every instance that is removed, also one that has since gone to another custodian. It touches no data. */
  disown?(instance: Instance): void;
}
