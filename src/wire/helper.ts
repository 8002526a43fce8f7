// What the agent and its privileged helper say to each other.

import type { BreakGlassStatus, Terms } from "./break-glass.js";
import type { ErrorCode } from "./errors.js";
import { KiB } from "./limits.js";
import type { SmartReading } from "./report.js";

/** The helper is installed apart from the agent, and may be older. */
export const HELPER_FORMAT = 1;
export const HELPER_REQUEST_BYTES = 16 * KiB;
export const HELPER_PATH = "/usr/local/libexec/hostler-helper";
/** The helper's own place for the mount points of an agent without root. */
export const HELPER_MOUNTS = "/var/lib/hostler-mounts";
/** The mode of a bare mount point. The sticky bit, idle where nobody writes, tells ours from other folders. */
export const BARE_MODE = 0o1555;

/** The disks that have SMART, by their names in /sys/block. */
export const SMART_DEVICE = /^(sd[a-z]{1,3}|nvme\d{1,3}n\d{1,3})$/;

export type MountType = "usb" | "nfs" | "cifs";

export interface MountSite {
  type: MountType;
  /** A UUID, `server:/export` or `//server/share`. */
  durableId: string;
  path: string;
}

export interface ShareLogin {
  username?: string | undefined;
  password?: string | undefined;
  domain?: string | undefined;
}

/** `stale` detaches a dead mount even if it is in use. `release` also gives up the mount point. */
export type UnmountReason = "detach" | "stale" | "release";

/** Through sudo, only `open` and `settle`. `job` is base64. */
export type BreakGlassAction =
  | { action: "consent"; terms: Terms }
  | { action: "open"; job: string; signature: string }
  | { action: "revoke"; keepOpen?: boolean }
  | { action: "close" | "settle" };

export interface HelperVerbs {
  golden: {
    /** A container template's volid, and the Proxmox storages for the guest that is built and for its archive. */
    request: { template: string; storage: string; archiveStorage: string; bridge: string };
    answer: { archive: string };
  };
  mount: {
    request: MountSite & { login?: ShareLogin };
    /** As the mount table has them. */
    answer: { point: string; device: string; source: string };
  };
  unmount: {
    request: MountSite & { reason: UnmountReason };
    /** `foreign` is a mount that somebody else made, which stays. `held` is a disk that is still open somewhere. */
    answer: { left: "nothing" | "foreign" | "held" };
  };
  smart: {
    request: { device: string };
    /** There is no reading of a disk that sleeps, or that would not say. */
    answer: { asleep: boolean; reading?: SmartReading };
  };
  tunnel: {
    /** Without `restart`, a service that runs as asked is left alone. */
    request: { action: "run"; token: string; metricsPort: number; restart: boolean } | { action: "remove" };
    answer: { changed: boolean };
  };
  "break-glass": {
    /** Only root is believed about the home. */
    request: BreakGlassAction & { home: string };
    answer: BreakGlassStatus;
  };
}

export type HelperReply<Answer> = { answer: Answer } | { error: { code: ErrorCode; message: string } };
