// What is written here comes from a sandbox. So no link in the destination is followed, and set-id bits are dropped.

import { constants, createReadStream, type Stats } from "node:fs";
import * as fs from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { makeFolders } from "../linux/folders.js";
import { StagedContent } from "../linux/staged-content.js";
import { HostlerError, ignoring } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { temporaryName } from "../wire/names.js";
import type { Entry, Tree } from "./copy.js";

const PLAIN_BITS = 0o777;
const WRITE_NO_LINK = constants.O_WRONLY | constants.O_NOFOLLOW;

async function entryOf(path: string, stats: Stats): Promise<Entry> {
  const common = { name: basename(path), mode: stats.mode & 0o7777, modifiedAt: stats.mtime };
  if (stats.isSymbolicLink()) return { ...common, type: "symlink", linkTarget: await fs.readlink(path) };
  return { ...common, type: stats.isDirectory() ? "directory" : stats.isFile() ? "file" : "other" };
}

/** Makes something beside `path` and renames it into place: a link there is replaced, and a failure loses nothing. */
async function replace(path: string, make: (draft: string) => Promise<void>): Promise<void> {
  const draft = join(dirname(path), temporaryName());
  await makeFolders(dirname(path));
  try {
    await make(draft);
    await fs.rename(draft, path);
  } catch (error) {
    await fs.rm(draft, { force: true });
    if (error instanceof Error) error.message = error.message.replace(`${draft}' -> '`, "").replace(draft, path);
    throw error;
  }
}

/** Keeps the inode, and with it the owner, hard links, attributes and any mount. False if the file may not be written. */
async function overwrite(path: string, content: AsyncIterable<Uint8Array>, entry: Entry): Promise<boolean> {
  const file = await fs.open(path, WRITE_NO_LINK | constants.O_NONBLOCK).catch(ignoring("EACCES", "ETXTBSY"));
  if (!file) return false;
  const staged = new StagedContent([dirname(path), tmpdir()]);
  // Only a file's owner may set its mode and time.
  const ifOurs = ignoring("EPERM");
  try {
    for await (const chunk of content) await staged.add(chunk);
    const { mode } = await file.stat();
    if (mode & 0o7000) await file.chmod(mode & PLAIN_BITS).catch(ifOurs);
    await staged.moveInto(file);
    await file.chmod(entry.mode & PLAIN_BITS).catch(ifOurs);
    await file.utimes(entry.modifiedAt, entry.modifiedAt).catch(ifOurs);
    return true;
  } finally {
    await Promise.all([staged.close(), file.close()]);
  }
}

export const localTree: Tree = {
  stat: async (path, followLinks) => {
    const stats = await (followLinks ? fs.stat(path) : fs.lstat(path)).catch(ignoring("ENOENT"));
    return stats && entryOf(path, stats);
  },
  list: async (path) => {
    const paths = (await fs.readdir(path)).map((name) => `${path}/${name}`);
    return Promise.all(paths.map(async (child) => entryOf(child, await fs.lstat(child))));
  },
  read: (path) => createReadStream(path, { highWaterMark: 256 * KiB }),
  write: async (path, content, entry) => {
    const { mode, modifiedAt } = entry;
    // Such as /dev/stdout. A sandbox cannot have made it, and it must not be replaced.
    if (/^\/dev\/(std(out|err)|null|fd\/\d+)$/.test(path)) return fs.writeFile(path, content, { flag: "a" });
    const old = await fs.lstat(path).catch(ignoring("ENOENT"));
    if (old?.isFIFO() || old?.isCharacterDevice() || old?.isBlockDevice())
      return fs.writeFile(path, content, { flag: WRITE_NO_LINK });
    if (old?.isFile() && (await overwrite(path, content, entry))) return;
    await replace(path, async (draft) => {
      await fs.writeFile(draft, content, { flag: "wx", mode: 0o600 });
      if (old?.isFile()) await fs.chown(draft, old.uid, old.gid).catch(ignoring("EPERM", "EINVAL"));
      await fs.chmod(draft, mode & PLAIN_BITS);
      await fs.utimes(draft, modifiedAt, modifiedAt);
    });
  },
  makeDirectory: async (path) => {
    const existing = await fs.lstat(path).catch(ignoring("ENOENT"));
    if (!existing) await makeFolders(path);
    else if (!existing.isDirectory())
      throw new HostlerError("conflict", `"${path}" is in the way of a folder; remove it first`);
  },
  finishDirectory: async (path, { mode, modifiedAt }) => {
    await fs.chmod(path, mode & PLAIN_BITS);
    await fs.utimes(path, modifiedAt, modifiedAt);
  },
  link: (path, target) => replace(path, (draft) => fs.symlink(target, draft)),
};
