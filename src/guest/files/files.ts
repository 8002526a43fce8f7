import * as fs from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { errnoOf, HostlerError, ignoring, messageOf } from "../../wire/errors.js";
import type { FsEntry, FsOp, FsOps, FsResult } from "../../wire/fs-ops.js";
import type { Defaults } from "../defaults.js";
import type { Stream } from "../stream.js";
import { changeablePath, handOver, makeDirectory, openFile, requireRegular, setAttributes } from "./changes.js";
import { describe, Listing } from "./entries.js";
import { closeOpened, Handles, type Opened } from "./handles.js";
import { receiveFile, sendFile } from "./transfer.js";

/** Entries with the longest possible paths still fit in a frame at this many. */
const MOST_PER_READ_DIR = 256;
/** Past this, not even the shortest entries fit in a frame. */
const MOST_PER_LIST = 40_000;

// biome-ignore lint/suspicious/noConfusingVoidType: most operations return nothing
type Operations = { [Name in keyof FsOps]: (args: FsOps[Name], stream: Stream) => Promise<FsResult | void> };

/** Serves `core.fs.request`. */
export class Files {
  readonly handles = new Handles();

  constructor(private readonly defaults: Defaults) {}

  async serve(op: FsOp, stream: Stream): Promise<void> {
    const [name] = Object.keys(op) as [keyof FsOps];
    try {
      const data = (await this.#operations[name](op[name] as never, stream)) ?? null;
      stream.send("core.fs.response", { ok: true, error: null, data });
    } catch (error) {
      const errno_name = errnoOf(error);
      stream.send("core.fs.response", { ok: false, error: messageOf(error).slice(0, 8192), data: null, errno_name });
    }
  }

  readonly #operations: Operations = {
    RealPath: async ({ path }) => {
      const full = this.#at(path);
      const resolved = await fs.realpath(full).catch(ignoring("ENOENT"));
      return { Path: resolved ?? join(await fs.realpath(dirname(full)), basename(full)) };
    },
    ReadLink: async ({ path }) => ({ Path: await fs.readlink(this.#at(path)) }),
    Stat: async ({ path, follow_symlink }) => {
      const full = this.#at(path);
      return { Stat: await describe(full, await (follow_symlink ? fs.stat(full) : fs.lstat(full))) };
    },
    SetStat: ({ path, follow_symlink, attrs }) => setAttributes(changeablePath(this.#at(path), follow_symlink), attrs),
    List: async ({ path }) => ({ List: await listWhole(this.#at(path)) }),
    Symlink: async ({ target, link_path }) => {
      await fs.symlink(target, this.#at(link_path));
      await handOver(this.#at(link_path), this.defaults.account());
    },
    Mkdir: ({ path, mode }) => makeDirectory(this.#at(path), this.defaults.account(), mode),
    Remove: ({ path }) => fs.unlink(this.#at(path)),
    RemoveDir: ({ path, recursive }) =>
      recursive ? fs.rm(this.#at(path), { recursive: true }) : fs.rmdir(this.#at(path)),
    Copy: async ({ src, dst }) => {
      requireRegular(await fs.stat(this.#at(src)), src);
      const replaced = await fs.stat(this.#at(dst)).catch(ignoring("ENOENT"));
      if (replaced) requireRegular(replaced, dst);
      await fs.copyFile(this.#at(src), this.#at(dst));
      await handOver(this.#at(dst), this.defaults.account());
    },
    Rename: ({ src, dst }) => fs.rename(this.#at(src), this.#at(dst)),
    OpenFile: async ({ path, options }, stream) => {
      const file = await openFile(this.#at(path), options, this.defaults.account());
      return this.#keep(stream, { is: "file", path: this.#at(path), file, append: options.append });
    },
    OpenDir: async ({ path }, stream) => {
      const listing = await Listing.open(this.#at(path));
      return this.#keep(stream, { is: "directory", path: listing.path, listing });
    },
    ReadDir: async ({ handle, limit }, { id }) => {
      const most = Math.min(Math.max(limit ?? 128, 1), MOST_PER_READ_DIR);
      return { List: await this.handles.getAs("directory", id, handle).listing.next(most) };
    },
    Read: (range, stream) => sendFile(this.handles.getAs("file", stream.id, range.handle).file, range, stream),
    Write: (range, stream) => receiveFile(this.handles.getAs("file", stream.id, range.handle), range, stream),
    FStat: async ({ handle }, { id }) => {
      const opened = this.handles.get(id, handle);
      return { Stat: await describe(opened.path, await changeable(opened).stat()) };
    },
    FSetStat: ({ handle, attrs }, { id }) => setAttributes(changeable(this.handles.get(id, handle)), attrs),
    CloseHandle: ({ handle }, { id }) => this.handles.close(id, handle),
  };

  #at(path: string): string {
    if (path === "" || path.includes("\0")) throw new HostlerError("invalid_request", "the path is empty or holds NUL");
    return this.defaults.absolute(path);
  }

  async #keep(stream: Stream, opened: Opened): Promise<FsResult> {
    if (stream.open) return { Handle: await this.handles.add(stream.id, opened) };
    await closeOpened(opened);
    return {};
  }
}

function changeable(opened: Opened): ReturnType<typeof changeablePath> {
  return opened.is === "file" ? opened.file : changeablePath(opened.path, true);
}

async function listWhole(path: string): Promise<FsEntry[]> {
  const listing = await Listing.open(path);
  const entries = await listing.next(MOST_PER_LIST).finally(() => listing.close());
  if (entries.length < MOST_PER_LIST) return entries;
  throw new HostlerError("limit_exceeded", `'${path}' has too many entries for one frame; use OpenDir and ReadDir`);
}
