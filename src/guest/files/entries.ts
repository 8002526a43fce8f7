import type { Dir, Stats } from "node:fs";
import { lstat, opendir, readlink, realpath, stat } from "node:fs/promises";
import { Accounts } from "../../linux/accounts.js";
import { readXattrs } from "../../linux/xattrs.js";
import { ignoring } from "../../wire/errors.js";
import type { FsEntry } from "../../wire/fs-ops.js";
import { limits } from "../../wire/limits.js";

function kindOf(stats: Stats): FsEntry["kind"] {
  if (stats.isFile()) return "file";
  if (stats.isDirectory()) return "dir";
  return stats.isSymbolicLink() ? "symlink" : "other";
}

/** `path` is a buffer where the name may not be UTF-8. */
export async function describe(path: string | Buffer, stats: Stats, accounts = new Accounts()): Promise<FsEntry> {
  const { size, mode, uid, gid } = stats;
  const [atime, mtime] = [Math.floor(stats.atimeMs / 1000), Math.floor(stats.mtimeMs / 1000)];
  const entry: FsEntry = { path: `${path}`, kind: kindOf(stats), size, mode, modified: mtime, uid, gid, atime, mtime };
  entry.owner = accounts.userName(uid);
  entry.group = accounts.groupName(gid);
  entry.mtime_ms = Math.floor(stats.mtimeMs);
  const metadata = stats.isSymbolicLink() ? [] : readXattrs(path, limits.fileMetadataBytes);
  if (metadata.length > 0) entry.metadata = metadata;
  if (!stats.isSymbolicLink()) return entry;
  try {
    entry.link = await readlink(path);
    const target = await stat(path);
    entry.resolved = { path: await realpath(path), kind: kindOf(target), mode: target.mode };
  } catch {
    // The link dangles, loops, or has just been removed.
  }
  return entry;
}

/** An open directory, read a batch at a time. */
export class Listing {
  private constructor(
    readonly path: string,
    private readonly directory: Dir,
  ) {}

  static async open(path: string): Promise<Listing> {
    // Latin-1 keeps every byte of a name.
    return new Listing(path, await opendir(path, { encoding: "latin1" }));
  }

  /** Empty at the end. */
  async next(most: number): Promise<FsEntry[]> {
    const accounts = new Accounts();
    const prefix = Buffer.from(`${this.path.replace(/\/+$/, "")}/`);
    const entries: FsEntry[] = [];
    while (entries.length < most) {
      const found = await this.directory.read();
      if (!found) break;
      const path = Buffer.concat([prefix, Buffer.from(found.name, "latin1")]);
      const stats = await lstat(path).catch(ignoring("ENOENT"));
      if (stats) entries.push(await describe(path, stats, accounts));
    }
    return entries;
  }

  close(): Promise<void> {
    return this.directory.close();
  }
}
