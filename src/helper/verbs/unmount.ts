import { faultOf, isDiskPresent, type Mount, mountAt } from "../../linux/mount-table.js";
import { HostlerError } from "../../wire/errors.js";
import type { HelperVerbs } from "../../wire/helper.js";
import { Claim } from "../claim.js";
import { isHeld } from "../disks.js";
import { releaseMountPoint } from "../mount-point.js";
import { type Caller, type Request, requireSite } from "../request.js";
import { umount } from "../umount.js";

function isDead(mount: Mount): boolean {
  return ![undefined, "is read-only"].includes(faultOf(mount));
}

/** Unmounts what we mounted. For root it also clears away a dead mount of anybody's, which blocks the disk's return. */
export async function unmount(request: Request, caller: Caller): Promise<HelperVerbs["unmount"]["answer"]> {
  const site = requireSite(request, caller);
  const { reason } = request;
  if (reason !== "detach" && reason !== "stale" && reason !== "release") {
    throw new HostlerError("invalid_request", "the reason must be detach, stale or release");
  }
  const claim = new Claim(site, caller.uid);
  const found = mountAt(site.path);
  if (found && (claim.covers(found) || (caller.isRoot && reason === "stale" && isDead(found)))) {
    await umount(site.path, { lazily: reason === "stale" || isDead(found) });
  }
  const remaining = mountAt(site.path);
  if (reason === "release") claim.remove();
  else if (!remaining && claim.exists) claim.note(undefined);
  if (remaining) return { left: "foreign" };
  if (reason === "release") await releaseMountPoint(site.path);
  const isStillOpen = found && site.type === "usb" && isDiskPresent(found.source) && isHeld(found.source);
  return { left: isStillOpen ? "held" : "nothing" };
}
