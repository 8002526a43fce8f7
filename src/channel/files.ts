import { posix } from "node:path";
import { noteBuffered } from "../linux/garbage.js";
import { type ByteSource, NO_BYTES } from "../wire/bytes.js";
import { exitCauseText, UNKNOWN_USER } from "../wire/commands.js";
import { within } from "../wire/deadline.js";
import { type ErrorCode, excerpt, HostlerError, hasCode } from "../wire/errors.js";
import {
  type FsAttrs,
  type FsChange,
  type FsEntry,
  type FsOp,
  type FsResult,
  fsChanges,
  type OpenOptions,
} from "../wire/fs-ops.js";
import { parseJson } from "../wire/json.js";
import { formatBytes, limits } from "../wire/limits.js";
import type { Draft, Message } from "../wire/messages.js";
import { LISTED_ENTRY_BYTES, reserveForReply } from "../wire/share.js";
import type { GuestChannel } from "./channel.js";
import { brokenProtocol, REPLY_TIMEOUT_MS } from "./stream.js";

/** Removing or copying a large tree is slow, above all under emulation. */
const TREE_TIMEOUT_MS = 600_000;
const ENTRIES_PER_BATCH = 256;
/** The kernel's 255, less the namespace. */
const LONGEST_KEY_BYTES = 250;
/** ext4 keeps all of a file's attributes in one block, with a header for the block and for each. */
const XATTR_OVERHEAD_BYTES = 64;

const CLOSED: OpenOptions = {
  read: false,
  write: false,
  append: false,
  create: false,
  truncate: false,
  create_new: false,
};

const codes: Record<string, ErrorCode> = {
  ENOENT: "not_found",
  EEXIST: "conflict",
  ENOTEMPTY: "conflict",
  EBUSY: "conflict",
  ETXTBSY: "conflict",
  EACCES: "forbidden",
  EPERM: "forbidden",
  EROFS: "forbidden",
  ENOSPC: "limit_exceeded",
  EDQUOT: "limit_exceeded",
  EMFILE: "limit_exceeded",
  ENOBUFS: "limit_exceeded",
  ENOTSUP: "unsupported",
  EIO: "internal_error",
};

export interface WriteOptions {
  mode?: number | undefined;
  /** Unix seconds. */
  mtime?: number | undefined;
  append?: boolean;
  /** Extended attributes of the `user.` namespace, without that prefix. */
  metadata?: Record<string, string>;
  /** First removes the metadata whose keys begin with this. */
  clearMetadata?: string | undefined;
}

/** The files of one guest, for one caller. Paths mean something only inside the guest. */
export class GuestFiles {
  constructor(
    private readonly channel: GuestChannel,
    private readonly signal?: AbortSignal,
    /** Anchors relative paths and owns what is created, in place of the default user. */
    private readonly user?: string,
  ) {}

  async *read(path: string): AsyncGenerator<Uint8Array, void> {
    const handle = await this.#open({ OpenFile: { path, options: { ...CLOSED, read: true } } });
    const stream = this.channel.request("core.fs.request", { op: { Read: { handle, offset: 0 } } }, this.signal);
    try {
      let message = await stream.reply();
      for (; message.type === "core.fs.data"; message = await stream.reply()) yield message.payload.data;
      outcome(message);
    } finally {
      stream.close();
      await this.#close(handle);
    }
  }

  /** Creates missing parents. A failure keeps the old content, except in a guest of an earlier release. */
  async write(path: string, content: ByteSource, options: WriteOptions = {}): Promise<void> {
    const { mode, mtime, append = false } = options;
    const metadata = checkedMetadata(options.metadata ?? {});
    if (metadata.length > 0) this.channel.require("metadata", "keep metadata with a file");
    const clear = this.channel.has("metadata") ? options.clearMetadata : undefined;
    const how = !append && this.channel.has("replace") ? { replace: true } : { append, truncate: !append };
    const op = { OpenFile: { path, options: { ...CLOSED, write: true, create: true, ...how } } };
    const handle = await this.#withParent(path, () => this.#open(op));
    const stream = this.channel.request("core.fs.request", { op: { Write: { handle, offset: 0 } } }, this.signal);
    const send = (data: Uint8Array): Promise<boolean> =>
      within({ ms: TREE_TIMEOUT_MS, waitingFor: "the sandbox to take data" }, stream.sendData("core.fs.data", data));
    try {
      let bytes = 0;
      for await (const data of content) {
        bytes += data.length;
        noteBuffered(2 * data.length);
        if (data.length > 0 && !(await send(data))) break;
      }
      await send(NO_BYTES);
      // The guest now moves all of the content into place.
      outcome(await stream.reply(bytes > limits.unaryBytes ? TREE_TIMEOUT_MS : REPLY_TIMEOUT_MS));
      if (metadata.length > 0 || clear !== undefined) await this.#do({ FSetMetadata: { handle, clear, metadata } });
      if (mode !== undefined || mtime !== undefined) await this.#do({ FSetStat: { handle, attrs: { mode, mtime } } });
    } finally {
      stream.close();
      await this.#close(handle);
    }
  }

  async stat(path: string, follow = false): Promise<FsEntry> {
    const { Stat } = await this.#do({ Stat: { path, follow_symlink: follow } });
    if (!Stat) throw brokenProtocol("a Stat without an entry");
    return Stat;
  }

  /** Down to `depth` levels, each directory before its content, in name order. Links are not entered. */
  async list(path: string, depth: number): Promise<FsEntry[]> {
    const found: FsEntry[] = [];
    const budget = { entries: limits.listedEntries, bytes: limits.unaryBytes };
    const descend = async (directory: string, levels: number): Promise<void> => {
      for (const entry of await this.#children(directory, budget)) {
        found.push(entry);
        if (entry.kind === "dir" && levels > 1) await descend(entry.path, levels - 1).catch(ifStillThere);
      }
    };
    await descend(path, Math.max(1, depth));
    return found;
  }

  /** With its parents. A directory that exists is fine unless `exclusive`. */
  async makeDirectory(
    path: string,
    { mode, exclusive }: { mode?: number; exclusive?: boolean } = {},
  ): Promise<FsEntry> {
    const existing = await this.stat(path, true).catch(ifStillThere);
    if (existing && existing.kind !== "dir") {
      throw new HostlerError("invalid_request", `"${path}" exists and is not a directory; remove it first`);
    }
    if (existing && exclusive) throw new HostlerError("conflict", `the directory "${path}" exists already`);
    if (existing) return existing;
    await this.#do({ Mkdir: { path, mode } });
    return this.stat(path);
  }

  /** Recursive. A path that is missing is fine. */
  async remove(path: string): Promise<void> {
    if (/^[/.]*$/.test(path)) throw new HostlerError("invalid_request", `refusing to remove "${path}"; name an entry`);
    // With a trailing slash, a link would be followed. The look back keeps each run of slashes to one attempt.
    const op = { RemoveDir: { path: path.replace(/(?<!\/)\/+$/, ""), recursive: true } };
    await this.#do(op, TREE_TIMEOUT_MS).catch(ifStillThere);
  }

  async rename(src: string, dst: string): Promise<void> {
    await this.stat(src);
    await this.#withParent(dst, () => this.#do({ Rename: { src, dst } }));
  }

  async symlink(target: string, path: string): Promise<void> {
    await this.#withParent(path, () => this.#do({ Symlink: { target, link_path: path } }));
  }

  async setAttributes(path: string, attrs: FsAttrs): Promise<void> {
    await this.#do({ SetStat: { path, follow_symlink: true, attrs } });
  }

  /** Batches of changes. The first is empty, and says that the watch has begun. */
  async *watch(path: string, recursive: boolean): AsyncGenerator<FsChange[], void> {
    this.channel.require("watch", "watch a directory");
    const request = { op: { Watch: { path, recursive } }, user: this.user };
    const stream = this.channel.request("core.fs.request", request, this.signal);
    try {
      let message = await stream.reply(TREE_TIMEOUT_MS);
      for (; message.type === "core.fs.data"; message = await stream.next()) yield changesIn(message.payload.data);
      outcome(message);
    } finally {
      stream.close();
    }
  }

  async #children(path: string, budget: { entries: number; bytes: number }): Promise<FsEntry[]> {
    const handle = await this.#open({ OpenDir: { path } });
    const entries: FsEntry[] = [];
    try {
      for (;;) {
        const { List: batch = [] } = await this.#do({ ReadDir: { handle, limit: ENTRIES_PER_BATCH } });
        if (batch.length === 0) return entries.sort((a, b) => (a.path < b.path ? -1 : 1));
        budget.entries -= batch.length;
        const bytes = JSON.stringify(batch).length;
        budget.bytes -= bytes;
        if (budget.entries < 0 || budget.bytes < 0) {
          const message = `the listing is over the limit of ${limits.listedEntries} entries; list fewer levels at a time`;
          throw new HostlerError("limit_exceeded", message);
        }
        await reserveForReply(2 * bytes + LISTED_ENTRY_BYTES * batch.length, this.signal);
        entries.push(...batch);
      }
    } finally {
      await this.#close(handle);
    }
  }

  async #withParent<T>(path: string, work: () => Promise<T>): Promise<T> {
    return work().catch(async (error: unknown) => {
      if (!hasCode(error, "not_found")) throw error;
      await this.#do({ Mkdir: { path: posix.dirname(path) } });
      return work();
    });
  }

  /** Ignores the signal, since a handle whose number never arrived could not be closed. */
  async #open(op: FsOp): Promise<number> {
    const { Handle } = await perform(this.channel, { op, user: this.user }, REPLY_TIMEOUT_MS);
    if (Handle === undefined) throw brokenProtocol("an open without a handle");
    if (this.signal?.aborted) await this.#close(Handle);
    return Handle;
  }

  /** A failure here would only hide the one that matters. */
  async #close(handle: number): Promise<void> {
    await perform(this.channel, { op: { CloseHandle: { handle } } }, REPLY_TIMEOUT_MS).catch(() => {});
  }

  #do(op: FsOp, ms = REPLY_TIMEOUT_MS): Promise<FsResult> {
    return perform(this.channel, { op, user: this.user }, ms, this.signal);
  }
}

async function perform(
  channel: GuestChannel,
  request: Draft<"core.fs.request">,
  ms: number,
  signal?: AbortSignal,
): Promise<FsResult> {
  const stream = channel.request("core.fs.request", request, signal);
  return outcome(await stream.reply(ms).finally(() => stream.close()));
}

function outcome({ type, payload }: Message): FsResult {
  if (type !== "core.fs.response") throw brokenProtocol(`${type} in reply to a file operation`);
  if (payload.ok) return payload.data ?? {};
  if (payload.stage === "user") throw new HostlerError("invalid_request", `${payload.error}`, UNKNOWN_USER);
  const errno = payload.errno_name ?? "";
  const advice = errno === "ENOSPC" ? `; ${exitCauseText.disk_full}` : "";
  const code = (Object.hasOwn(codes, errno) && codes[errno]) || "invalid_request";
  throw new HostlerError(code, `${payload.error}${advice}`, { details: errno ? { errno: errno.slice(0, 32) } : {} });
}

function checkedMetadata(metadata: Record<string, string>): { key: string; value: string }[] {
  const entries = Object.entries(metadata).map(([key, value]) => ({ key, value }));
  const bad = entries.find(({ key }) => key === "" || key.includes("\0") || Buffer.byteLength(key) > LONGEST_KEY_BYTES);
  if (bad) {
    const rule = `use 1 to ${LONGEST_KEY_BYTES} bytes, and no NUL`;
    throw new HostlerError("invalid_request", `${excerpt(bad.key)} is not a metadata key; ${rule}`);
  }
  const bytes = entries.reduce((sum, { key, value }) => sum + Buffer.byteLength(key + value) + XATTR_OVERHEAD_BYTES, 0);
  if (bytes <= limits.fileMetadataBytes) return entries;
  const most = `${formatBytes(limits.fileMetadataBytes)}, of which each key takes ${XATTR_OVERHEAD_BYTES} bytes besides its text`;
  throw new HostlerError("limit_exceeded", `a file's metadata has at most ${most}`);
}

function changesIn(data: Uint8Array): FsChange[] {
  try {
    return fsChanges.parse(parseJson(data, "a batch"));
  } catch {
    throw brokenProtocol("a watch sent what is no list of changes");
  }
}

function ifStillThere(error: unknown): undefined {
  if (!hasCode(error, "not_found")) throw error;
  return undefined;
}
