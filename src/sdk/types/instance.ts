export interface InstanceInfo {
  id: string;
  /** From a hub: the id of its host. */
  host: string;
  game: string;
  label: string;
  /** Empty for one that is unmanaged. */
  driver: string;
  state:
    | "starting"
    | "running"
    | "stopping"
    | "stopped"
    | "crashed"
    | "asleep"
    | "paused"
    | "configured"
    | "missing_root";
  detail: string;
  /** 0 unless it runs. */
  uptimeSeconds: number;
  /** Of its last run, as a shell gives it. */
  exitCode?: number;
  root: string;
  /** False once it has gone from the configuration. */
  declared: boolean;
  /** Who declared it. `agent` is for what a restore made. */
  source: "config" | "apply" | "hub" | "agent";
  /** Tells it from every other instance that has had its id. */
  incarnation: string;
  /** The one that it runs. */
  image: string;
  lastBackupAt: Date | undefined;
  /** Of the newest backup that has been restored and started. */
  lastGoodBackupAt: Date | undefined;
  createdAt: Date;
  memoryBytes?: number;
}

/** Ids. Those that are no longer declared are left as they are. `needsRestart` has keys of `[agent]`. */
export type ReloadResult = Record<"added" | "changed" | "restarted" | "undeclared" | "needsRestart", string[]>;
