// The host report. It is plain JSON: times are RFC 3339, and what could not be measured is absent.
import type { BreakGlassStatus } from "./break-glass.js";

/** Fields may be added under the same number. */
export const REPORT_FORMAT = 1;

export interface SmartReading {
  model?: string | undefined;
  serial?: string | undefined;
  passed?: boolean | undefined;
  celsius?: number | undefined;
  powerOnHours?: number | undefined;
  reallocatedSectors?: number | undefined;
  pendingSectors?: number | undefined;
  mediaErrors?: number | undefined;
  /** Of a flash drive's rated life. It can pass 100. */
  wearPercent?: number | undefined;
}

/** A disk that sleeps keeps its last reading, which is from `readAt`. */
export interface SmartReport extends SmartReading {
  device: string;
  asleep: boolean;
  readAt?: string | undefined;
}

export interface SensorReport {
  /** Such as `hwmon2/temp1`. Unlike the chip's name and the label, it is unique. */
  id: string;
  chip: string;
  label?: string | undefined;
  unit: "celsius" | "rpm";
  value: number;
}

export interface InstanceReport {
  id: string;
  state: string;
  desired: string;
  declared: boolean;
  driver?: string | undefined;
  image?: string | undefined;
  uptimeSeconds: number;
  restarts: number;
  /** Three short runs in a row, or left down by its restart policy. */
  crashLoop: boolean;
  memoryBytes?: number | undefined;
  /** Those that it declares. */
  limits?: { cpus?: number; memoryMb?: number; diskMb?: number; processes?: number } | undefined;
}

export interface StorageReport {
  id: string;
  type: string;
  role: string;
  state: string;
  /** Until the agent has first looked at it. */
  unseen?: true | undefined;
  wanted: string;
  since: string;
  totalBytes?: number | undefined;
  freeBytes?: number | undefined;
  lastCheck?: { at: string; passed: boolean } | undefined;
}

export interface BackupReport {
  instance: string;
  storage: string;
  /** Empty for the instance's main data. */
  set: string;
  last?: { id: string; at: string } | undefined;
  /** The newest that has been restored and started. */
  lastGood?: { id: string; at: string } | undefined;
  dueAt?: string | undefined;
  overdue: boolean;
  /** Attempts that have failed since the last that worked. */
  failures: number;
  restoreTest?: { at: string; backup: string; passed: boolean; durationMs: number } | undefined;
  restoreTestOverdue: boolean;
}

export interface TunnelReport {
  /** `disconnected`: cloudflared answers, but has no connection to Cloudflare. `down`: it does not answer. */
  state: "connected" | "disconnected" | "down";
  since: string;
  connections?: number | undefined;
  /** False if it is only watched. */
  managed: boolean;
  /** Why it could not be set up or repaired. */
  problem?: string | undefined;
}

export interface HostReport {
  format: number;
  time: string;
  host: { id: string; name?: string | undefined; uptimeSeconds: number; agentUptimeSeconds: number };
  cpu: { cores?: number | undefined; percent?: number | undefined; load: number[] };
  memory: { totalBytes: number; usedBytes?: number | undefined };
  disks: { mount: string; totalBytes: number; freeBytes: number }[];
  smart?: SmartReport[] | undefined;
  sensors?: SensorReport[] | undefined;
  /** How many have each status. */
  sandboxes: Record<string, number>;
  instances: InstanceReport[];
  storage: StorageReport[];
  backups: BackupReport[];
  held: { kind: string; id: string; action: string; source: string; since: string }[];
  /** `agent`, `commit`, `node`, `kernel`, and each tool that is installed. */
  versions: Record<string, string>;
  tunnel?: TunnelReport | undefined;
  breakGlass?: BreakGlassStatus | undefined;
  /** The last entries, oldest first. */
  audit?:
    | { sequence: number; time: string; actor: string; action: string; target: string; outcome: string; hash: string }[]
    | undefined;
}
