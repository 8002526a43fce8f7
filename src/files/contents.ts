// What is in a jail's files: reading, appending, and changing attributes.

import { constants, type Stats } from "node:fs";
import { chmod, type FileHandle, open, truncate, utimes } from "node:fs/promises";
import type { WriteOptions } from "../channel/files.js";
import type { Pin } from "../linux/beneath.js";
import { noteBuffered } from "../linux/garbage.js";
import { writeAll } from "../linux/staged-content.js";
import type { ByteSource } from "../wire/bytes.js";
import { HostlerError, ignoring } from "../wire/errors.js";
import type { FsAttrs } from "../wire/fs-ops.js";
import { KiB } from "../wire/limits.js";
import { asErrno, checkSignal } from "./failures.js";
import { CANNOT_CHOWN, type Root, SAFE_BITS } from "./root.js";

const { O_WRONLY, O_APPEND, O_NONBLOCK } = constants;
const CHUNK_BYTES = 256 * KiB;
const SET_ID_BITS = 0o6000;
export const NEW_FILE_MODE = 0o644;

export interface Writing extends WriteOptions {
  root: Root;
  parent: Pin;
  name: string;
  /** The caller's, for messages. */
  path: string;
  signal: AbortSignal | undefined;
}

export function requireRegular(stats: Stats, path: string): void {
  if (stats.isDirectory()) throw asErrno("EISDIR");
  if (stats.isFile()) return;
  throw new HostlerError("invalid_request", `"${path}" is not a regular file; name one, or remove this first`, {
    details: { errno: "EINVAL" },
  });
}

/** Opens the very inode that was checked. Without O_NONBLOCK, a lease that the server holds would stall a thread. */
export async function openPinned(root: Root, pin: Pin, path: string, flags: number): Promise<FileHandle> {
  requireRegular(await root.refuseForeignLink(pin, path), path);
  return open(pin.path, flags | O_NONBLOCK);
}

export async function* chunksOf(file: FileHandle, start = 0, end = Infinity): AsyncGenerator<Uint8Array, void> {
  for (let at = start; at < end; ) {
    const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - at));
    const { bytesRead } = await file.read(buffer, 0, buffer.length, at);
    noteBuffered(buffer.length);
    if (bytesRead === 0) return;
    at += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** In place, because a server that has the file open must keep writing to the same one. */
export async function appendToFile(writing: Writing, content: ByteSource): Promise<void> {
  const { root, parent, name, path, mode, mtime, signal } = writing;
  const created = await open(parent.entry(name), "ax", NEW_FILE_MODE).catch(ignoring("EEXIST"));
  using existing = created ? undefined : parent.child(name);
  const file = created ?? (await openPinned(root, existing as Pin, path, O_WRONLY | O_APPEND));
  try {
    const { uid, gid } = root.ownerIn(parent);
    if (created) await file.chown(uid, gid).catch(ignoring(...CANNOT_CHOWN));
    // The kernel lets root change a set-id program and keep its bits.
    const before = (await file.stat()).mode;
    if (mode !== undefined || before & SET_ID_BITS) await file.chmod((mode ?? before) & SAFE_BITS);
    await pour(content, file, signal);
    if (mtime !== undefined) await file.utimes(new Date(), new Date(mtime * 1000));
    await file.sync();
  } finally {
    await file.close();
  }
}

export async function changeAttributes(root: Root, pin: Pin, path: string, attrs: FsAttrs): Promise<void> {
  const { mode, uid, gid, size, atime, mtime } = attrs;
  const stats = await root.refuseForeignLink(pin, path);
  if (size != null || !stats.isDirectory()) requireRegular(stats, path);
  if (uid != null || gid != null) pin.chown(uid ?? -1, gid ?? -1);
  if (mode != null || (size != null && stats.mode & SET_ID_BITS))
    await chmod(pin.path, (mode ?? stats.mode) & SAFE_BITS);
  if (size != null) await truncate(pin.path, size);
  if (atime == null && mtime == null) return;
  const now = pin.stat();
  await utimes(
    pin.path,
    atime == null ? now.atime : new Date(atime * 1000),
    mtime == null ? now.mtime : new Date(mtime * 1000),
  );
}

export async function pour(content: ByteSource, file: FileHandle, signal: AbortSignal | undefined): Promise<void> {
  for await (const chunk of checkedChunks(content, signal)) await writeAll(file, chunk, null);
}

/** Fails rather than ends once `signal` has aborted, so that content which was cut short is not taken for whole. */
export async function* checkedChunks(
  content: ByteSource,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array, void> {
  for await (const chunk of ownFailures(content)) {
    checkSignal(signal);
    noteBuffered(chunk.length);
    yield chunk;
  }
  checkSignal(signal);
}

/** Keeps a source's system error from being blamed on the file that is written. */
async function* ownFailures(content: ByteSource): AsyncGenerator<Uint8Array, void> {
  try {
    yield* content;
  } catch (error) {
    throw HostlerError.from(error);
  }
}
