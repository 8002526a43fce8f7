// The controls and counters that the kernel has for each mounted ext4. `device` is a name such as loop3 or vdc.
import { readFileSync, statfsSync, writeFileSync } from "node:fs";
import { unless } from "../wire/errors.js";

/** Where /sys is read-only or missing, as inside another container. */
const UNAVAILABLE = ["ENOENT", "EROFS", "EACCES", "EPERM"];
/** Changes smaller than this are not worth a write. */
const TOLERANCE_BLOCKS = 64;

function read(device: string, name: string): number {
  return Number(unless(UNAVAILABLE, () => readFileSync(`/sys/fs/ext4/${device}/${name}`, "latin1")) ?? 0);
}

/** What ext4 holds back by itself, for its own metadata. */
function defaultReserve(blocks: number): number {
  return Math.min(4096, Math.floor(blocks / 50));
}

/**
 * Holds back all but `bytes` of the free space of the filesystem at `path`. A write past that fails with ENOSPC before
 * it is cached, and no user can override it. It lasts until the unmount. False if it cannot be set.
 */
export function limitExt4Growth(device: string, path: string, bytes: number): boolean {
  const { blocks, bfree, bavail, bsize } = statfsSync(path);
  const reserve = Math.max(defaultReserve(blocks), bfree - Math.floor(bytes / bsize));
  if (bavail > 0 && Math.abs(bfree - bavail - reserve) < TOLERANCE_BLOCKS) return true;
  const control = `/sys/fs/ext4/${device}/reserved_clusters`;
  return unless(UNAVAILABLE, () => writeFileSync(control, `${reserve}`, { flag: "r+" }) ?? true) ?? false;
}

/** Since the mount. A failed write of a file's data counts as a warning, and one of metadata as an error. */
export function hasExt4Errors(device: string): boolean {
  return read(device, "warning_count") > 0 || read(device, "errors_count") > 0;
}

export function hasExt4Discard(device: string): boolean {
  const options = unless(UNAVAILABLE, () => readFileSync(`/proc/fs/ext4/${device}/options`, "latin1"));
  return /^discard$/m.test(options ?? "");
}
