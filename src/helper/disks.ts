// Disks by the UUID of their filesystem.
import { closeSync, constants, fchownSync, fstatSync, mkdirSync, openSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { allMounts, isDiskPresent, type Mount } from "../linux/mount-table.js";
import { runTool } from "../linux/tool.js";
import { HostlerError, unless } from "../wire/errors.js";
import type { Caller } from "./request.js";

interface Filesystem {
  driver?: string;
  options?: string;
  /** It stores no owners, so the mount names one. */
  ownerless?: true;
}

const EXT: Filesystem = { options: "errors=remount-ro" };
const FILESYSTEMS = new Map<string, Filesystem>([
  ["ext2", EXT],
  ["ext3", EXT],
  ["ext4", EXT],
  // XFS would take a disk that has come back for a copy of its dead self, for as long as anything holds that open.
  ["xfs", { options: "nouuid" }],
  ["btrfs", {}],
  ["f2fs", {}],
  ["vfat", { ownerless: true }],
  ["exfat", { ownerless: true }],
  ["ntfs", { driver: "ntfs3", ownerless: true }],
]);
const OWN_FOLDERS = ["hostler", "hostler-volumes"];
const BLKID_FOUND_NONE = "2";

export interface Disk {
  node: string;
  type: string;
}

/** Reads the disks themselves: blkid's cache and udev's links may be stale, or absent. */
async function disksWith(uuid: string, ...among: string[]): Promise<Disk[]> {
  const argv = ["blkid", "--cache-file", "/dev/null", "--output", "export", "-s", "UUID", "-s", "TYPE", ...among];
  const listing = await runTool(argv, { purpose: "look for the disk", timeoutMs: 30_000 }).catch(
    (error: HostlerError) => {
      if (error.details.exitCode !== BLKID_FOUND_NONE) throw error;
      return "";
    },
  );
  return listing.split("\n\n").flatMap((entry) => {
    const tag = (name: string): string => new RegExp(`^${name}=(.*)$`, "m").exec(entry)?.[1] ?? "";
    return tag("UUID").toLowerCase() === uuid.toLowerCase() ? [{ node: tag("DEVNAME"), type: tag("TYPE") }] : [];
  });
}

export async function isMountOfDisk({ source }: Mount, uuid: string): Promise<boolean> {
  return source.startsWith("/dev/") && isDiskPresent(source) && (await disksWith(uuid, source)).length > 0;
}

/** Whether it is mounted in any namespace, or is a part of something else. */
export function isHeld(node: string): boolean {
  const fd = unless(["EBUSY"], () => openSync(node, constants.O_RDONLY | constants.O_EXCL));
  if (fd !== undefined) closeSync(fd);
  return fd === undefined;
}

/** A disk that `wasOurs` may be held out of sight, by workloads that got it from our earlier mount. */
export async function findFreeDisk(uuid: string, wasOurs: boolean): Promise<Disk> {
  const disks = await disksWith(uuid);
  const [disk] = disks;
  if (!disk) throw new HostlerError("not_found", `no disk has the UUID ${uuid}; plug it in`);
  if (disks.length > 1) {
    const nodes = disks.map(({ node }) => node).join(" and ");
    throw new HostlerError("conflict", `${nodes} have the same UUID, ${uuid}; unplug the copy, or give it another`);
  }
  const elsewhere = allMounts().find(({ source }) => source === disk.node);
  if (elsewhere) {
    const advice = "unmount it there, or use a folder on it as local-dir storage";
    throw new HostlerError("conflict", `${disk.node} is mounted at ${elsewhere.point}; ${advice}`);
  }
  if (wasOurs || !isHeld(disk.node)) return disk;
  throw new HostlerError("conflict", `${disk.node} is in use by the system or in a container; free it first`);
}

export async function mountDisk({ node, type }: Disk, point: string, { uid, gid }: Caller): Promise<void> {
  const filesystem = FILESYSTEMS.get(type);
  if (!filesystem) {
    const known = [...FILESYSTEMS.keys()].join(", ");
    throw new HostlerError("unsupported", `${node} holds ${type}, which is not mounted here; use one of ${known}`);
  }
  const owner = filesystem.ownerless && `uid=${uid},gid=${gid},umask=077`;
  const options = ["nosuid,nodev", filesystem.options, owner].filter(Boolean).join(",");
  const flags = ["--internal-only", "--no-canonicalize", "--read-write"];
  await runTool(["mount", ...flags, "-t", filesystem.driver ?? type, "-o", options, node, point], {
    purpose: `mount ${node}`,
  });
}

/** Gives the caller its two folders, but nothing in them. On another's mount, it takes over no folder that is in use. */
export function provideFolders(point: string, { uid, gid, isRoot }: Caller, isOurMount: boolean): void {
  for (const folder of OWN_FOLDERS.map((name) => join(point, name))) {
    // A full disk can still be restored from.
    unless(["EEXIST", "ENOSPC"], () => mkdirSync(folder, 0o700));
    if (isRoot) continue;
    const flags = constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW;
    const fd = unless(["ENOENT", "ENOTDIR", "ELOOP"], () => openSync(folder, flags));
    if (fd === undefined) continue;
    try {
      const mayTake = isOurMount || readdirSync(`/proc/self/fd/${fd}`).length === 0;
      if (mayTake && fstatSync(fd).uid !== uid) unless(["EPERM"], () => fchownSync(fd, uid, gid));
    } finally {
      closeSync(fd);
    }
  }
}
