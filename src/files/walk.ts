// Walks go from one pinned folder to the next, so a folder that turns into a link is never entered.

import { constants, type Stats } from "node:fs";
import { lstat, opendir, readlink, rmdir, unlink } from "node:fs/promises";
import type { Pin } from "../linux/beneath.js";
import { errnoOf, HostlerError, ignoring, unless } from "../wire/errors.js";
import type { FsEntry } from "../wire/fs-ops.js";
import { limits } from "../wire/limits.js";
import { LISTED_ENTRY_BYTES, reserveForReply } from "../wire/share.js";
import { checkSignal } from "./failures.js";
import { childPath, DEEPEST, partsOf, tooDeep } from "./paths.js";
import type { Root } from "./root.js";

const STATS_AT_ONCE = 32;

function kindOf(stats: Stats): FsEntry["kind"] {
  if (stats.isFile()) return "file";
  if (stats.isDirectory()) return "dir";
  return stats.isSymbolicLink() ? "symlink" : "other";
}

export function entryOf(path: string, stats: Stats): FsEntry {
  const { size, mode, uid, gid } = stats;
  const [atime, mtime] = [Math.floor(stats.atimeMs / 1000), Math.floor(stats.mtimeMs / 1000)];
  return { path, kind: kindOf(stats), size, mode, modified: mtime, uid, gid, atime, mtime };
}

export async function describe(root: Root, parent: Pin, name: string | Buffer, path: string): Promise<FsEntry> {
  const entry = entryOf(path, await lstat(parent.entry(name)));
  if (entry.kind !== "symlink") return entry;
  try {
    entry.link = await readlink(parent.entry(name));
    const parts = await root.withoutLinks(partsOf(path), path);
    using target = await root.pin(parts, path);
    const stats = target.stat();
    entry.resolved = { path: `/${parts.join("/")}`, kind: kindOf(stats), mode: stats.mode };
  } catch {
    // A link that leads out looks like one that dangles, so it tells nothing of the host.
  }
  return entry;
}

/** As bytes, since a name need not be UTF-8. */
async function* namesIn(folder: Pin): AsyncGenerator<Buffer, void> {
  const listing = await opendir(folder.path, { encoding: "latin1", bufferSize: 256 });
  for await (const { name } of listing) yield Buffer.from(name, "latin1");
}

function enter(parent: Pin, name: string | Buffer): Pin | undefined {
  return unless(["ENOENT", "ENOTDIR"], () => parent.child(name, constants.O_DIRECTORY));
}

export async function listBeneath(
  root: Root,
  path: string,
  depth: number,
  signal: AbortSignal | undefined,
): Promise<FsEntry[]> {
  const found: FsEntry[] = [];
  const left = { entries: limits.listedEntries, bytes: limits.unaryBytes };
  const descend = async (folder: Pin, at: string, level: number): Promise<void> => {
    if (level > DEEPEST) throw tooDeep(path);
    const names: Buffer[] = [];
    for await (const name of namesIn(folder)) {
      spend(left, 1, at.length + name.length);
      await reserveForReply(2 * (at.length + name.length) + LISTED_ENTRY_BYTES, signal);
      names.push(name);
    }
    names.sort(Buffer.compare);
    for (let from = 0; from < names.length; from += STATS_AT_ONCE) {
      checkSignal(signal);
      const batch = names.slice(from, from + STATS_AT_ONCE);
      // All must settle before the folder's descriptor may close and its number be used again.
      const results = await Promise.allSettled(
        batch.map(async (name) => ({ name, entry: await describe(root, folder, name, childPath(at, `${name}`)) })),
      );
      for (const result of results) {
        if (result.status === "rejected") {
          ignoring("ENOENT")(result.reason);
          continue;
        }
        const { name, entry } = result.value;
        spend(left, 0, (entry.link?.length ?? 0) + (entry.resolved?.path.length ?? 0));
        found.push(entry);
        using child = entry.kind === "dir" && level < depth ? enter(folder, name) : undefined;
        if (child) await descend(child, entry.path, level + 1).catch(ignoring("ENOENT"));
      }
    }
  };
  using top = await root.pin(partsOf(path), path, constants.O_DIRECTORY);
  await descend(top, path, 1);
  return found;
}

function spend(left: { entries: number; bytes: number }, entries: number, bytes: number): void {
  left.entries -= entries;
  left.bytes -= bytes;
  if (left.entries >= 0 && left.bytes >= 0) return;
  const message = `the listing is over the limit of ${limits.listedEntries} entries; list fewer levels at a time`;
  throw new HostlerError("limit_exceeded", message);
}

export async function removeEntry(
  parent: Pin,
  name: string | Buffer,
  job: { path: string; signal: AbortSignal | undefined },
  level = 1,
): Promise<void> {
  checkSignal(job.signal);
  try {
    return await unlink(parent.entry(name)).catch(ignoring("ENOENT"));
  } catch (error) {
    if (errnoOf(error) !== "EISDIR") throw error;
  }
  if (level > DEEPEST) throw tooDeep(job.path);
  using folder = enter(parent, name);
  if (folder) for await (const child of namesIn(folder)) await removeEntry(folder, child, job, level + 1);
  await rmdir(parent.entry(name)).catch(ignoring("ENOENT"));
}
