// Operations run as root. What they create is handed to the default user, so that commands can change it.
import { constants, type Stats } from "node:fs";
import * as fs from "node:fs/promises";
import { dirname } from "node:path";
import type { Credentials } from "../../linux/credentials.js";
import { systemError } from "../../linux/libc.js";
import { errnoOf, ignoring } from "../../wire/errors.js";
import type { FsAttrs, OpenOptions } from "../../wire/fs-ops.js";

const EISDIR = 21;
const PERMISSION_BITS = 0o7777;

export async function handOver(path: string, { uid, gid }: Credentials): Promise<void> {
  // A mount from the host may have no such id.
  if (uid !== 0 || gid !== 0) await fs.lchown(path, uid, gid).catch(ignoring("EPERM", "EINVAL", "EOVERFLOW"));
}

/** Makes `path` and its missing parents. A directory that is already there is left alone. */
export async function makeDirectory(path: string, owner: Credentials, mode?: number | null): Promise<void> {
  try {
    await fs.mkdir(path).catch(async (error: unknown) => {
      if (errnoOf(error) !== "ENOENT" || dirname(path) === path) throw error;
      await makeDirectory(dirname(path), owner);
      await fs.mkdir(path);
    });
  } catch (error) {
    if ((await fs.stat(path).catch(() => undefined))?.isDirectory()) return;
    throw error;
  }
  await handOver(path, owner);
  if (mode != null) await fs.chmod(path, mode & PERMISSION_BITS);
}

export function requireRegular(stats: Stats, path: string): void {
  if (stats.isDirectory()) throw systemError(EISDIR, `open '${path}'`);
  if (!stats.isFile()) throw Object.assign(new Error(`'${path}' is not a regular file`), { code: "EINVAL" });
}

export async function openFile(path: string, options: OpenOptions, owner: Credentials): Promise<fs.FileHandle> {
  const { O_RDONLY, O_WRONLY, O_RDWR, O_APPEND, O_TRUNC, O_CREAT, O_EXCL, O_NONBLOCK, O_NOCTTY } = constants;
  const writes = options.write || options.append;
  const access = writes ? (options.read ? O_RDWR : O_WRONLY) : O_RDONLY;
  // Without O_NONBLOCK, opening a named pipe would hold a thread for ever.
  const flags = access | O_NONBLOCK | O_NOCTTY | (options.append ? O_APPEND : 0) | (options.truncate ? O_TRUNC : 0);
  const mode = (options.mode ?? 0o666) & PERMISSION_BITS;
  const created =
    (options.create || options.create_new) &&
    (await fs.open(path, flags | O_CREAT | O_EXCL, mode).catch(options.create_new ? undefined : ignoring("EEXIST")));
  const file = created || (await fs.open(path, flags | (options.create ? O_CREAT : 0), mode));
  try {
    if (created) await handOver(path, owner);
    else requireRegular(await file.stat(), path);
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** A file by path or by handle, as far as changing its attributes goes. */
export type Changeable = Pick<fs.FileHandle, "chmod" | "chown" | "truncate" | "utimes"> & { stat(): Promise<Stats> };

export function changeablePath(path: string, follow: boolean): Changeable {
  const stat = (): Promise<Stats> => (follow ? fs.stat(path) : fs.lstat(path));
  const notThroughLink = async (): Promise<string> => {
    if (!(await stat()).isSymbolicLink()) return path;
    throw Object.assign(new Error(`'${path}' is a symbolic link, which has no mode or size`), { code: "EINVAL" });
  };
  return {
    stat,
    chmod: async (mode) => fs.chmod(await notThroughLink(), mode),
    truncate: async (size) => {
      requireRegular(await stat(), path);
      await fs.truncate(path, size);
    },
    chown: (uid, gid) => (follow ? fs.chown : fs.lchown)(path, uid, gid),
    utimes: (atime, mtime) => (follow ? fs.utimes : fs.lutimes)(path, atime, mtime),
  };
}

/** In this order, because a new owner clears the set-id bits and a new size moves the time. */
export async function setAttributes(
  target: Changeable,
  { mode, uid, gid, size, atime, mtime }: FsAttrs,
): Promise<void> {
  if (uid != null || gid != null) await target.chown(uid ?? -1, gid ?? -1);
  if (size != null) await target.truncate(size);
  if (mode != null) await target.chmod(mode & PERMISSION_BITS);
  if (atime == null && mtime == null) return;
  const now = await target.stat();
  await target.utimes(
    atime == null ? now.atime : new Date(atime * 1000),
    mtime == null ? now.mtime : new Date(mtime * 1000),
  );
}
