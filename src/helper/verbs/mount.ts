import { statSync } from "node:fs";
import { faultOf, isDiskPresent, type Mount, mountAt } from "../../linux/mount-table.js";
import { HostlerError, unless } from "../../wire/errors.js";
import type { HelperVerbs, MountSite, ShareLogin } from "../../wire/helper.js";
import { normalSource, requireLogin } from "../../wire/mount-sources.js";
import { Claim } from "../claim.js";
import { findFreeDisk, isMountOfDisk, mountDisk, provideFolders } from "../disks.js";
import { guardMountPoint } from "../mount-point.js";
import { type Caller, type Request, requireSite } from "../request.js";
import { mountCifs, mountNfs } from "../shares.js";
import { umount } from "../umount.js";

/** Sees to it that a disk or share is mounted at a path. It is safe to repeat, and adopts what is there already. */
export async function mount(request: Request, caller: Caller): Promise<HelperVerbs["mount"]["answer"]> {
  const site = requireSite(request, caller);
  const login = requireLogin(request.login);
  const claim = new Claim(site, caller.uid);
  const mounted = (await adopt(site, claim)) ?? (await mountAfresh(site, login, caller, claim));
  const isOurs = claim.covers(mounted);
  if (site.type === "usb" && (isOurs || !caller.isRoot)) provideFolders(site.path, caller, isOurs);
  return { point: mounted.point, device: mounted.device, source: mounted.source };
}

/** Undefined if the mount point is bare, or has just been cleared of a dead mount of ours. */
async function adopt({ type, durableId, path }: MountSite, claim: Claim): Promise<Mount | undefined> {
  // An automount shows what it stands for once somebody goes in.
  if (mountAt(path)?.type === "autofs") unless(["ENODEV", "ENOENT"], () => statSync(`${path}/.`));
  const found = mountAt(path);
  if (!found) return undefined;
  const isOurs = claim.covers(found);
  const fault = faultOf(found);
  const isIt =
    type === "usb"
      ? await isMountOfDisk(found, durableId)
      : isOurs || normalSource(type, found.source) === normalSource(type, durableId);
  if (isIt && !fault) return found;
  const isDead = fault !== undefined || (type === "usb" && !isDiskPresent(found.source));
  if (!isOurs || !isDead) {
    const problem = fault ?? `is not ${durableId}`;
    throw new HostlerError(
      "conflict",
      `${found.source}, mounted at ${path}, ${problem}; unmount it, or use another path`,
    );
  }
  await umount(path, { lazily: true });
  claim.note(undefined);
  return adopt({ type, durableId, path }, claim);
}

async function mountAfresh(site: MountSite, login: ShareLogin, caller: Caller, claim: Claim): Promise<Mount> {
  await guardMountPoint(site.path);
  const wasOurs = claim.exists;
  const disk = site.type === "usb" ? await findFreeDisk(site.durableId, wasOurs) : undefined;
  // Before the mount, in case we are killed; and after it, since the kernel may spell the source in its own way.
  claim.note(disk?.node ?? site.durableId);
  try {
    if (disk) await mountDisk(disk, site.path, caller);
    else await (site.type === "nfs" ? mountNfs(site) : mountCifs(site, login, caller));
  } catch (error) {
    if (mountAt(site.path)) throw error;
    if (wasOurs) claim.note(undefined);
    else claim.remove();
    throw error;
  }
  const mounted = mountAt(site.path);
  const fault = mounted && faultOf(mounted);
  if (fault) await umount(site.path, { lazily: true });
  claim.note(fault ? undefined : mounted?.source);
  if (mounted && !fault) return mounted;
  const advice = "stop what still has it open, and check its filesystem";
  throw new HostlerError("capacity_unavailable", `${site.durableId} ${fault ?? "did not stay mounted"}; ${advice}`);
}
