// Where a caller may mount, and the guard on that folder while nothing is mounted on it.
import { chmodSync, chownSync, lstatSync, readdirSync, realpathSync, rmdirSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { makeFoldersSync } from "../linux/folders.js";
import { mountAt } from "../linux/mount-table.js";
import { runTool } from "../linux/tool.js";
import { HostlerError, unless } from "../wire/errors.js";
import { BARE_MODE, HELPER_MOUNTS } from "../wire/helper.js";

const OPEN_TO_SUDO = ["/mnt", "/media", HELPER_MOUNTS];

export function resolveMountPoint(path: unknown, forRoot: boolean): string {
  if (typeof path !== "string" || !/^\/[^\p{Cc}\p{Cs}]{1,1000}$/u.test(path) || path.split("/").includes("..")) {
    throw new HostlerError("invalid_request", 'a mount point must be an absolute path, without ".." or line breaks');
  }
  const point = resolve(path);
  if (forRoot) return withoutLinks(point);
  if (!OPEN_TO_SUDO.includes(dirname(point))) {
    const places = OPEN_TO_SUDO.join(", ");
    throw new HostlerError("forbidden", `without root, a mount point must be directly beneath one of ${places}`);
  }
  requireOnlyRootWrites(dirname(point));
  if (!mountAt(point) && lstatSync(point, { throwIfNoEntry: false })?.isSymbolicLink()) {
    throw new HostlerError("forbidden", `${point} is a link; name a folder as the mount point`);
  }
  return point;
}

/** It never looks at what is mounted there, which may be dead. */
function withoutLinks(path: string): string {
  if (path === "/" || mountAt(path)) return path;
  const point = join(withoutLinks(dirname(path)), basename(path));
  return mountAt(point) ? point : (unless(["ENOENT"], () => realpathSync(point)) ?? point);
}

/** Then nobody can swap a folder for a link between our check and the mount. An ACL shows in the group's bits. */
function requireOnlyRootWrites(folder: string): void {
  if (folder !== "/") requireOnlyRootWrites(dirname(folder));
  const stat = lstatSync(folder, { throwIfNoEntry: false });
  if (!stat || (stat.isDirectory() && stat.uid === 0 && (stat.mode & 0o022) === 0)) return;
  throw new HostlerError("forbidden", `${folder} is a link, or others than root can write to it; mount elsewhere`);
}

function isGuarded(point: string): boolean {
  const stat = lstatSync(point, { throwIfNoEntry: false });
  return stat?.uid === 0 && (stat.mode & 0o7777) === BARE_MODE;
}

/** Only this flag stops root. Where the filesystem or the machine lacks it, the mode has to do. */
async function setImmutable(point: string, flag: "+i" | "-i"): Promise<void> {
  await runTool(["chattr", flag, point], { purpose: "guard a mount point", timeoutMs: 10_000 }).catch(() => {});
}

/** Makes the folder if need be, and keeps everybody from writing to it. */
export async function guardMountPoint(point: string): Promise<void> {
  unless(["EEXIST"], () => makeFoldersSync(point));
  if (!lstatSync(point).isDirectory() || readdirSync(point).length > 0) {
    const advice = "move that away, or name another path";
    throw new HostlerError(
      "conflict",
      `${point} is not an empty folder, and a mount would hide its content; ${advice}`,
    );
  }
  // It may be immutable already.
  unless(["EPERM", "EROFS"], () => {
    chownSync(point, 0, 0);
    chmodSync(point, BARE_MODE);
  });
  if (isGuarded(point)) await setImmutable(point, "+i");
}

/** A folder outside our own place stays, since an fstab may count on it. */
export async function releaseMountPoint(point: string): Promise<void> {
  if (!isGuarded(point)) return;
  await setImmutable(point, "-i");
  chmodSync(point, 0o755);
  if (dirname(point) === HELPER_MOUNTS) unless(["ENOTEMPTY"], () => rmdirSync(point));
}
