import { createReadStream } from "node:fs";
import * as fs from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import type { Account } from "../../linux/accounts.js";
import { removeXattrs, setXattr } from "../../linux/xattrs.js";
import { errnoOf, HostlerError, ignoring, messageOf } from "../../wire/errors.js";
import type { FsEntry, FsOps, FsResult } from "../../wire/fs-ops.js";
import { MiB } from "../../wire/limits.js";
import type { Payload } from "../../wire/messages.js";
import type { Defaults } from "../defaults.js";
import type { Stream } from "../stream.js";
import { changeablePath, handOver, makeDirectory, openFile, requireRegular, setAttributes } from "./changes.js";
import { describe, Listing } from "./entries.js";
import { closeOpened, Handles, type Opened } from "./handles.js";
import { Replacement } from "./replacement.js";
import { receiveFile, sendFile } from "./transfer.js";
import { watchDirectory } from "./watch.js";

/** Entries with the longest possible paths still fit in a frame at this many. */
const MOST_PER_READ_DIR = 256;
/** Past this, not even the shortest entries fit in a frame. */
const MOST_PER_LIST = 40_000;

interface Call {
  stream: Stream;
  /** Makes a path absolute. */
  at(path: string): string;
  /** Who gets what is created. */
  owner(): Account;
}

// biome-ignore lint/suspicious/noConfusingVoidType: most operations return nothing
type Operations = { [Name in keyof FsOps]: (args: FsOps[Name], call: Call) => Promise<FsResult | void> };

/** Serves `core.fs.request`. */
export class Files {
  readonly handles = new Handles();

  constructor(private readonly defaults: Defaults) {}

  async serve({ op, user }: Payload<"core.fs.request">, stream: Stream): Promise<void> {
    const [name] = Object.keys(op) as [keyof FsOps];
    let named: Account | undefined;
    try {
      named = user ? this.defaults.account(user) : undefined;
      const call: Call = {
        stream,
        at: (path) => this.#absolute(path, named),
        owner: () => named ?? this.defaults.account(),
      };
      const data = (await this.#operations[name](op[name] as never, call)) ?? null;
      stream.send("core.fs.response", { ok: true, error: null, data });
    } catch (error) {
      const cause = user && !named ? { stage: "user" } : { errno_name: errnoOf(error) };
      stream.send("core.fs.response", { ok: false, error: messageOf(error).slice(0, 8192), data: null, ...cause });
    }
  }

  readonly #operations: Operations = {
    RealPath: async ({ path }, { at }) => {
      const full = at(path);
      const resolved = await fs.realpath(full).catch(ignoring("ENOENT"));
      return { Path: resolved ?? join(await fs.realpath(dirname(full)), basename(full)) };
    },
    ReadLink: async ({ path }, { at }) => ({ Path: await fs.readlink(at(path)) }),
    Stat: async ({ path, follow_symlink }, { at }) => {
      const full = at(path);
      return { Stat: await describe(full, await (follow_symlink ? fs.stat(full) : fs.lstat(full))) };
    },
    SetStat: ({ path, follow_symlink, attrs }, { at }) =>
      setAttributes(changeablePath(at(path), follow_symlink), attrs),
    List: async ({ path }, { at }) => ({ List: await listWhole(at(path)) }),
    Symlink: async ({ target, link_path }, { at, owner }) => {
      await fs.symlink(target, at(link_path));
      await handOver(at(link_path), owner());
    },
    Mkdir: ({ path, mode }, { at, owner }) => makeDirectory(at(path), owner(), mode),
    Remove: ({ path }, { at }) => fs.unlink(at(path)),
    RemoveDir: ({ path, recursive }, { at }) => (recursive ? fs.rm(at(path), { recursive: true }) : fs.rmdir(at(path))),
    Copy: async ({ src, dst }, { at, owner }) => {
      const source = await fs.stat(at(src));
      requireRegular(source, src);
      const replacement = await Replacement.open(at(dst), owner());
      try {
        await replacement.write(async (add) => {
          for await (const chunk of createReadStream(at(src), { highWaterMark: MiB })) await add(chunk);
        });
        await setAttributes(replacement.file, { mode: source.mode });
      } finally {
        await replacement.close();
      }
    },
    Rename: ({ src, dst }, { at }) => fs.rename(at(src), at(dst)),
    OpenFile: async ({ path, options }, { at, owner, stream }) => {
      if (options.replace) {
        const replacement = await Replacement.open(at(path), owner(), options.mode);
        return this.#keep(stream, { is: "file", path: at(path), file: replacement.file, append: false, replacement });
      }
      const file = await openFile(at(path), options, owner());
      return this.#keep(stream, { is: "file", path: at(path), file, append: options.append });
    },
    OpenDir: async ({ path }, { at, stream }) => {
      const listing = await Listing.open(at(path));
      return this.#keep(stream, { is: "directory", path: listing.path, listing });
    },
    ReadDir: async ({ handle, limit }, { stream }) => {
      const most = Math.min(Math.max(limit ?? 128, 1), MOST_PER_READ_DIR);
      return { List: await this.handles.getAs("directory", stream.id, handle).listing.next(most) };
    },
    Read: (range, { stream }) => sendFile(this.handles.getAs("file", stream.id, range.handle).file, range, stream),
    Write: (range, { stream }) => receiveFile(this.handles.getAs("file", stream.id, range.handle), range, stream),
    FStat: async ({ handle }, { stream }) => {
      const opened = this.handles.get(stream.id, handle);
      return { Stat: await describe(opened.path, await changeable(opened).stat()) };
    },
    FSetStat: ({ handle, attrs }, { stream }) => setAttributes(changeable(this.handles.get(stream.id, handle)), attrs),
    CloseHandle: ({ handle }, { stream }) => this.handles.close(stream.id, handle),
    FSetMetadata: async ({ handle, clear, metadata }, { stream }) => {
      const { fd } = this.handles.getAs("file", stream.id, handle).file;
      if (clear != null) removeXattrs(fd, clear);
      for (const { key, value } of metadata) setXattr(fd, key, value);
    },
    Watch: ({ path, recursive }, { at, stream }) => watchDirectory(at(path), recursive, stream),
  };

  #absolute(path: string, account: Account | undefined): string {
    if (path === "" || path.includes("\0")) throw new HostlerError("invalid_request", "the path is empty or holds NUL");
    return this.defaults.absolute(path, account);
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
