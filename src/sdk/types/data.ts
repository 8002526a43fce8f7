// The types of desired state, storage, backups and jobs.
import type { Abortable } from "./common.js";

export interface ApplyOptions extends Abortable {
  /** The absolute path that the text was read from. Its relative paths start there. */
  file?: string;
  dryRun?: boolean;
  /** The owner's consent to the steps that could lose data. */
  confirm?: boolean;
  /** The `plan` of a dry run. If the text would now do anything else, the call fails with `conflict` and does nothing. */
  plan?: string | undefined;
}

export interface Step {
  kind: "instance" | "storage";
  id: string;
  action: "create" | "update" | "remove" | "start" | "stop";
  changes: string[];
  /** It waits for a signature, or for the owner's confirmation. */
  held: boolean;
  reasons: string[];
  /** Empty unless it was tried and failed. */
  failure: string;
  /** Who wants one that is held. */
  source: "" | "config" | "apply" | "hub";
  /** Names one that is held. Approving by this name lets no later change through. */
  change: string;
}

export interface ApplyResult {
  steps: Step[];
  /** Its generation was lower than the last, so it was ignored. */
  stale: boolean;
  /** From a hub: the host is away, and will take it with its next poll. */
  queued?: true;
  /** Of a dry run: names exactly these steps. */
  plan?: string;
}

export interface TargetInfo {
  id: string;
  type: string;
  label: string;
  path: string;
  durableId: string;
  class: "fast" | "slow";
  iops?: number;
  role: string;
  state: "attached" | "disconnected" | "decommissioned";
  detail: string;
  migratedTo: string;
  freeBytes?: number;
  totalBytes?: number;
}

export interface BackupInfo {
  id: string;
  instance: string;
  storage: string;
  tier: "snapshot" | "local" | "offsite";
  createdAt: Date;
  /** `request` is the hub or the guest. */
  cause: "schedule" | "owner" | "request" | "update";
  /** A snapshot's. */
  name: string;
  /** Empty for the instance itself, or else the bulk volume that it is of. */
  volume: string;
  /** It is good once it has been restored and started. */
  verdict: "untested" | "good" | "failed";
}

export interface BackupResult {
  backups: BackupInfo[];
  /** One for each target that it could not be made on. */
  failures: string[];
  warnings: string[];
}

export interface RestoreTestResult {
  backup: string;
  storage: string;
  passed: boolean;
  detail: string;
  at: Date;
  durationMs: number;
}

export interface BackupStatus {
  instance: string;
  storage: string;
  volume: string;
  lastAt: Date | undefined;
  lastGoodAt: Date | undefined;
  dueAt: Date | undefined;
  overdue: boolean;
  /** Empty if nothing needs attention. */
  problem: string;
  lastTest: RestoreTestResult | undefined;
}

export interface Recovered {
  instance: string;
  outcome: "restored" | "kept" | "failed";
  detail: string;
}

export interface DraftOptions extends Abortable {
  arguments?: Record<string, string>;
  /** An hour from now unless given. */
  expires?: Date;
  host?: string;
  incarnation?: string;
}

export interface JobInfo {
  nonce: string;
  operation: string;
  target: string;
  state: "running" | "succeeded" | "failed" | "queued" | "refused";
  result: string;
  acceptedAt: Date;
  /** It had been sent before. */
  repeated: boolean;
}

export interface AuditEntry {
  sequence: number;
  time: Date;
  actor: string;
  action: string;
  target: string;
  outcome: string;
  detail: string;
  hash: string;
}

export interface AuditLog {
  entries: AuditEntry[];
  /** How many are sound, counted from the first. */
  verified: number;
  /** Empty if all are. */
  problem: string;
}
