// What the archive formats have in common.
import { pipeline, Readable, type Transform } from "node:stream";
import type { ByteSource } from "../wire/bytes.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { formatBytes, GiB, MiB } from "../wire/limits.js";

export const LARGEST_ARCHIVE_BYTES = 256 * GiB;
/** Deflate reaches 1,000 to 1 on zeros; game data stays far below this. */
const GREATEST_RATIO = 200;
const ALWAYS_ALLOWED_BYTES = 256 * MiB;

/** One entry of an archive that is being read. Its content is valid until the next one is asked for. */
export interface Member {
  name: string;
  kind: "file" | "dir" | "symlink" | "hardlink" | "other";
  mode: number | undefined;
  /** Unix seconds. */
  mtime: number | undefined;
  link: string;
  content: ByteSource;
}

/** Keeps a small archive from filling the disk. */
export class Expansion {
  packed = 0;
  #unpacked = 0;

  add(bytes: number): void {
    this.#unpacked += bytes;
    const most = Math.min(LARGEST_ARCHIVE_BYTES, ALWAYS_ALLOWED_BYTES + GREATEST_RATIO * this.packed);
    if (this.#unpacked <= most) return;
    const message = `the archive expands to over ${formatBytes(most)}, the limit for its size; unpack it on the host`;
    throw new HostlerError("limit_exceeded", message);
  }
}

export function damaged(cause: unknown): HostlerError {
  if (cause instanceof HostlerError) return cause;
  const message = `the archive is damaged, or not zip, tar or tar.gz (${messageOf(cause)}); pack or upload it again`;
  return new HostlerError("invalid_request", message, { cause });
}

export async function* through(source: ByteSource, transform: Transform): AsyncGenerator<Uint8Array, void> {
  const input = Readable.from(source, { objectMode: false });
  const closed = new Promise((resolve) => input.once("close", resolve));
  try {
    // A failure reaches the reader through the transform.
    yield* pipeline(input, transform, () => {});
  } finally {
    input.destroy();
    await closed;
  }
}

/** The first bytes of `source` in hex, and all of it again. The caller still has to end `source`. */
export async function peek(source: AsyncIterator<Uint8Array>): Promise<[string, AsyncGenerator<Uint8Array, void>]> {
  let head = Buffer.alloc(0);
  while (head.length < 4) {
    const next = await source.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole(): AsyncGenerator<Uint8Array, void> {
    yield head;
    for (let next = await source.next(); !next.done; next = await source.next()) yield next.value;
  }
  return [head.toString("hex", 0, 4), whole()];
}
