import { HostlerError } from "../wire/errors.js";
import type { MountSite } from "../wire/helper.js";
import { isMountType, requireDurableId } from "../wire/mount-sources.js";
import { resolveMountPoint } from "./mount-point.js";

/** Nothing in it has been checked. */
export type Request = Record<string, unknown>;

export interface Caller {
  uid: number;
  gid: number;
  isRoot: boolean;
}

/** Sudo sets these itself, whatever environment it was started with. */
export function identifyCaller({ SUDO_UID = "0", SUDO_GID = "0" }: NodeJS.ProcessEnv): Caller {
  if (process.geteuid?.() !== 0) throw new HostlerError("forbidden", "the helper must be run as root, or by sudo");
  if (![SUDO_UID, SUDO_GID].every((id) => /^\d{1,10}$/.test(id))) {
    throw new HostlerError("forbidden", "sudo did not say who is calling");
  }
  return { uid: Number(SUDO_UID), gid: Number(SUDO_GID), isRoot: SUDO_UID === "0" };
}

/** The disk or share that a request names, and a path without links at which this caller may have it. */
export function requireSite({ type, durableId, path }: Request, caller: Caller): MountSite {
  if (!isMountType(type)) throw new HostlerError("invalid_request", "the type must be usb, nfs or cifs");
  return { type, durableId: requireDurableId(type, durableId), path: resolveMountPoint(path, caller.isRoot) };
}
