// Changes in a directory, from inotify itself: Node's own watcher cannot tell a write from a change of mode.

import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { libc } from "../../linux/libc.js";
import { WatchedFd } from "../../linux/watched-fd.js";
import { deferred } from "../../wire/deadline.js";
import { errnoOf, ignoring } from "../../wire/errors.js";
import type { FsChange } from "../../wire/fs-ops.js";
import { KiB, limits } from "../../wire/limits.js";
import { isTemporaryName } from "../../wire/names.js";
import type { Stream } from "../stream.js";

const inotifyInit = libc("int inotify_init1(int)");
const addWatch = libc("int inotify_add_watch(int, const char *, unsigned int)");
const removeWatch = libc("int inotify_rm_watch(int, int)");

const IN = {
  modify: 0x2,
  attrib: 0x4,
  movedFrom: 0x40,
  movedTo: 0x80,
  create: 0x100,
  delete: 0x200,
  moveSelf: 0x800,
  overflow: 0x4000,
  ignored: 0x8000,
  onlyDir: 0x100_0000,
  dontFollow: 0x200_0000,
  isDir: 0x4000_0000,
  closeOnExec: 0o2000000,
};
const TYPES: [mask: number, type: FsChange["type"]][] = [
  [IN.create | IN.movedTo, "create"],
  [IN.modify, "write"],
  [IN.delete, "remove"],
  [IN.movedFrom, "rename"],
  [IN.attrib, "attributes"],
];
const WANTED = TYPES.reduce((all, [mask]) => all | mask, IN.moveSelf | IN.onlyDir);
const EVENT_HEAD_BYTES = 16;
/** With the longest names, this many still fit in a frame. */
const CHANGES_PER_BATCH = 128;
const GONE = ["ENOENT", "ENOTDIR"];

function failure(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

/** Sends changes until the host leaves. While the host is behind they wait in the kernel, whose queue is the bound. */
export async function watchDirectory(root: string, recursive: boolean, stream: Stream): Promise<void> {
  let wake = deferred();
  const ready = (): void => wake.resolve();
  const waitUntil = async (isDone: () => boolean): Promise<void> => {
    while (stream.open && !isDone()) {
      wake = deferred();
      await wake.promise;
    }
  };
  const send = async (changes: FsChange[]): Promise<void> => {
    await waitUntil(() => stream.writable);
    stream.sendData("core.fs.data", Buffer.from(JSON.stringify(changes)));
  };
  stream.listener = { writable: ready, cancelled: ready };
  const source = new WatchedFd(inotifyInit(IN.closeOnExec), ready);
  try {
    const tree = new WatchedTree(source.fd, root, recursive);
    for await (const _present of tree.add(""));
    await send([]);
    const events = Buffer.allocUnsafeSlow(16 * KiB);
    while (stream.open) {
      let length = 0;
      source.want("readable", true);
      await waitUntil(() => {
        length = source.read(events) ?? 0;
        return length > 0;
      });
      source.want("readable", false);
      const batch: FsChange[] = [];
      try {
        for await (const change of tree.changesIn(events.subarray(0, length))) {
          if (batch.push(change) === CHANGES_PER_BATCH) await send(batch.splice(0));
        }
      } finally {
        if (batch.length > 0) await send(batch);
      }
    }
  } finally {
    source.close();
  }
}

class WatchedTree {
  /** Each folder's path from the root, by the kernel's number for its watch. */
  readonly #folders = new Map<number, string>();

  constructor(
    private readonly fd: number,
    private readonly root: string,
    private readonly recursive: boolean,
  ) {}

  /** Watches a folder. If recursive, also all beneath it, and yields the names of what is there already. */
  async *add(folder: string): AsyncGenerator<string, void> {
    if (!this.#watch(folder) || !this.recursive) return;
    const entries = await readdir(`${this.root}/${folder}`, { withFileTypes: true }).catch(ignoring(...GONE));
    for (const entry of entries ?? []) {
      yield join(folder, entry.name);
      if (entry.isDirectory()) yield* this.add(join(folder, entry.name));
    }
  }

  async *changesIn(events: Buffer): AsyncGenerator<FsChange, void> {
    for (let at = 0; at < events.length; ) {
      const [watch, mask] = [events.readInt32LE(at), events.readUInt32LE(at + 4)];
      const end = at + EVENT_HEAD_BYTES + events.readUInt32LE(at + 12);
      const entry = events.toString("utf8", at + EVENT_HEAD_BYTES, end).replace(/\0+$/, "");
      at = end;
      if (mask & IN.overflow) throw failure("ENOBUFS", "changes came faster than they were read; watch again");
      const folder = this.#folders.get(watch);
      if (folder === "" && mask & (IN.ignored | IN.moveSelf))
        throw failure("ENOENT", `the watched directory '${this.root}' was removed or moved`);
      if (mask & IN.ignored) this.#folders.delete(watch);
      const type = TYPES.find(([bits]) => mask & bits)?.[1];
      // What happens to a folder itself is also told by its parent.
      if (folder === undefined || !type || !entry || isTemporaryName(entry)) continue;
      const name = join(folder, entry);
      const isFolder = this.recursive && (mask & IN.isDir) !== 0;
      yield { name, type };
      if (isFolder && type === "rename") this.#forget(name);
      // It may have been filled before we came to watch it.
      if (isFolder && type === "create") for await (const found of this.add(name)) yield { name: found, type };
    }
  }

  #watch(folder: string): boolean {
    const tooMany = (limit: string): Error =>
      failure("EMFILE", `'${this.root}' has more folders than ${limit}; watch a smaller tree`);
    if (this.#folders.size >= limits.watchedFolders)
      throw tooMany(`the ${limits.watchedFolders} that one watch may have`);
    try {
      const watch = addWatch(
        this.fd,
        `${this.root}/${folder}`.replace(/(?<=.)\/$/, ""),
        WANTED | (folder ? IN.dontFollow : 0),
      );
      this.#folders.set(watch, folder);
      return true;
    } catch (error) {
      const code = errnoOf(error) ?? "";
      if (code === "ENOSPC") throw tooMany("fs.inotify.max_user_watches allows");
      if (folder && GONE.includes(code)) return false;
      throw failure(
        code,
        `cannot watch '${join(this.root, folder)}': ${code === "ENOTDIR" ? "it is not a directory" : code}`,
      );
    }
  }

  #forget(moved: string): void {
    for (const [watch, folder] of this.#folders) {
      if (!`${folder}/`.startsWith(`${moved}/`)) continue;
      removeWatch.unchecked(this.fd, watch);
      this.#folders.delete(watch);
    }
  }
}
