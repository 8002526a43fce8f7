// A place for data or backups, as the storage manifest declares it.

export const TARGET_TYPES = ["local-dir", "usb", "nfs", "cifs", "pbs", "sftp", "s3"] as const;
export type TargetType = (typeof TARGET_TYPES)[number];
export type TargetRole = "primary" | "backup" | "offsite" | "bulk-data";
export type TargetState = "attached" | "disconnected" | "decommissioned";

export interface Credentials {
  username?: string | undefined;
  password?: string | undefined;
  domain?: string | undefined;
  /** The text of an SSH key without a passphrase. */
  privateKey?: string | undefined;
  accessKeyId?: string | undefined;
  secretAccessKey?: string | undefined;
}

/** How many of the newest backups, and of the last hours, days and so on, are kept. With none, all are. */
export type Retention = Partial<Record<"last" | "hourly" | "daily" | "weekly" | "monthly" | "yearly", number>>;

export type Cadence = { cron: string } | { everyMs: number };

export interface TargetSpec {
  id: string;
  type: TargetType;
  label: string;
  /** A local-dir's folder, or where a disk or share is mounted. Absolute; empty for our choice, or for none. */
  path: string;
  /**
   * What finds it again from another machine: a UUID, `server:/export`, `//server/share`, `repository+fingerprint`,
   * `sftp://user@host:port/path` or `https://host/bucket/prefix`. Empty for a local-dir.
   */
  durableId: string;
  class: "fast" | "slow";
  /** As its owner states it. Nothing is measured. */
  iops?: number | undefined;
  role: TargetRole;
  /** For backups whose own policy does not say. */
  policy: { when?: Cadence | undefined; keep: Retention; isDefault: boolean; schedulable: boolean };
  /** What is wanted. `disconnected` is a target that has been detached on purpose. */
  state: TargetState;
  /** The target that took over from a decommissioned one. */
  migratedTo?: string | undefined;
  /** An SFTP server's public key, as in known_hosts but without the name. Without it, the first one seen is kept. */
  hostKey?: string | undefined;
  region?: string | undefined;
  /** The PEM text of the authority of an S3 server's certificate. */
  caCertificate?: string | undefined;
  credentials: Credentials;
}

export interface TargetStatus {
  /** With its credentials opened. */
  spec: TargetSpec;
  /** Tells it from an earlier target with the same id. */
  incarnation: string;
  /** How it is, as against `spec.state`. */
  state: TargetState;
  /** Until the first look at it, when it counts as disconnected. */
  unseen?: true;
  /** Why that is not what is wanted, or what else its owner should know. */
  detail: string;
  /** When this agent first saw that state, in milliseconds since 1970. */
  since: number;
  /** Empty if it is no folder. */
  path: string;
  freeBytes?: number;
  totalBytes?: number;
}

/** A target that can be used now. */
export type Place =
  | {
      is: "folder";
      /** Its usual path, for messages and comparisons. */
      path: string;
      /**
       * The same folder by a descriptor of ours. Writes through it can never land on a bare mount point.
       * A child in another user namespace may not follow it: open it, and hand that child the descriptor.
       */
      pinnedPath: string;
      /** Keeps that path good for work that may outlast whoever waits for it. */
      keepFor?(work: Promise<unknown>): void;
    }
  | { is: "sftp" | "s3" | "pbs"; spec: TargetSpec };

export function isFolder({ type }: Pick<TargetSpec, "type">): boolean {
  return type === "local-dir" || type === "usb" || type === "nfs" || type === "cifs";
}
