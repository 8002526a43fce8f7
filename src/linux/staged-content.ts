// Replaces a file's content without replacing its inode, so its owner, links, attributes and mounts all stay.
import { ftruncateSync, type Stats, writeSync } from "node:fs";
import { type FileHandle, open, unlink } from "node:fs/promises";
import { join } from "node:path";
import { ignoring } from "../wire/errors.js";
import { KiB, limits, MiB } from "../wire/limits.js";
import { temporaryName } from "../wire/names.js";

const BLOCK_BYTES = 4 * KiB;
const MOVE_BYTES = MiB;
/** What a folder answers if it takes no new files. /proc answers ENOENT. */
export const UNWRITABLE_FOLDER = ["EACCES", "EPERM", "EROFS", "ENOENT"];

/** New content, kept aside until all of it has arrived: in memory if it is small, else in a file with no name. */
export class StagedContent {
  #chunks: Buffer[] = [];
  #file: FileHandle | undefined;
  #length = 0;

  /** The file goes into the first of `folders` that takes one. */
  constructor(private readonly folders: readonly string[]) {}

  /** Keeps no reference to `data`. */
  async add(data: Uint8Array): Promise<void> {
    if (!this.#file && this.#length + data.length <= limits.stagedMemoryBytes) this.#chunks.push(Buffer.from(data));
    else {
      if (!this.#file) {
        this.#file = await openUnnamed(this.folders);
        await writeAll(this.#file, Buffer.concat(this.#chunks.splice(0)), 0);
      }
      await writeAll(this.#file, data, this.#length);
    }
    this.#length += data.length;
  }

  /** Takes every block that `target` will need before it changes an old byte, so a full disk leaves it as it was. */
  async moveInto(target: FileHandle): Promise<void> {
    const old = await target.stat();
    const overlap = Math.min(old.size, this.#length);
    const small = this.#file ? undefined : Buffer.concat(this.#chunks);
    try {
      await fillHoles(target, overlap);
      if (small) writeAllSync(target.fd, small.subarray(overlap), overlap);
      else await this.#move(target, overlap, this.#length);
    } catch (error) {
      await restore(target, old).catch(() => {});
      throw error;
    }
    // Nothing is awaited between the steps for small content, so that a kill hardly ever falls between them.
    if (small) writeAllSync(target.fd, small.subarray(0, overlap), 0);
    else await this.#move(target, 0, overlap);
    ftruncateSync(target.fd, this.#length);
  }

  async close(): Promise<void> {
    this.#chunks = [];
    await this.#file?.close();
  }

  /** Backwards, so that each piece frees its space first: the disk never holds the new content twice. */
  async #move(target: FileHandle, start: number, end: number): Promise<void> {
    const file = this.#file as FileHandle;
    const buffer = Buffer.allocUnsafe(MOVE_BYTES);
    for (let to = end; to > start; ) {
      const from = Math.max(start, Math.floor((to - 1) / MOVE_BYTES) * MOVE_BYTES);
      const piece = await readAll(file, buffer.subarray(0, to - from), from);
      await file.truncate(from);
      await writeAll(target, piece, from);
      to = from;
    }
  }
}

/** Its space is freed with its descriptor, also after a kill. Older overlays lack O_TMPFILE, hence the unlink. */
async function openUnnamed([folder = ".", ...others]: readonly string[]): Promise<FileHandle> {
  const path = join(folder, temporaryName());
  const file = await open(path, "wx+", 0o600).catch(others.length > 0 ? ignoring(...UNWRITABLE_FOLDER) : undefined);
  if (!file) return openUnnamed(others);
  try {
    await unlink(path).catch(ignoring("ENOENT"));
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Writing into a hole takes space. A write of one block succeeds or fails whole, so it needs no such care. */
async function fillHoles(target: FileHandle, end: number): Promise<void> {
  if (end <= BLOCK_BYTES) return;
  const reader = await open(`/proc/self/fd/${target.fd}`, "r").catch(ignoring("EACCES", "ENOENT"));
  if (!reader) return;
  const buffer = Buffer.allocUnsafe(Math.min(MOVE_BYTES, end));
  try {
    for (let at = 0; at < end; at += MOVE_BYTES) {
      const piece = await readAll(reader, buffer.subarray(0, end - at), at);
      if (hasZeroBlock(piece)) await writeAll(target, piece, at);
    }
  } finally {
    await reader.close();
  }
}

function hasZeroBlock(data: Buffer): boolean {
  for (let at = 0; at < data.length; at += BLOCK_BYTES) {
    const block = data.subarray(at, at + BLOCK_BYTES);
    if (block[0] === 0 && block.subarray(1).equals(block.subarray(0, -1))) return true;
  }
  return false;
}

async function restore(target: FileHandle, { size, atime, mtime }: Stats): Promise<void> {
  await target.truncate(size);
  await target.utimes(atime, mtime);
}

async function readAll(file: FileHandle, buffer: Buffer, position: number): Promise<Buffer> {
  let length = 0;
  for (let read = -1; read !== 0 && length < buffer.length; length += read)
    read = (await file.read(buffer, length, buffer.length - length, position + length)).bytesRead;
  return buffer.subarray(0, length);
}

/** A null `position` is the file's own. */
export async function writeAll(file: FileHandle, data: Uint8Array, position: number | null): Promise<void> {
  for (let at = 0; at < data.length; )
    at += (await file.write(data, at, data.length - at, position === null ? null : position + at)).bytesWritten;
}

/** For a descriptor whose own position is still 0. That is used where it can be, as some files in /proc cannot seek. */
export function writeAllSync(fd: number, data: Uint8Array, position: number): void {
  for (let at = 0; at < data.length; )
    at += writeSync(fd, data, at, data.length - at, position === 0 ? null : position + at);
}
