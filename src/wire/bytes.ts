import { HostlerError } from "./errors.js";
import { formatBytes, limits, MiB } from "./limits.js";
import { reserveForReply } from "./share.js";

export const NO_BYTES: Uint8Array = new Uint8Array(0);

export type ByteSource = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

/** A Buffer over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function* slices(bytes: Uint8Array, size: number): Generator<Uint8Array> {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** Refuses what is too large for one message, and names the streaming call to use instead. */
export function requireUnarySize(bytes: number, what: string, streamingCall: string): void {
  if (bytes <= limits.unaryBytes) return;
  const limit = formatBytes(limits.unaryBytes);
  throw new HostlerError("limit_exceeded", `${what} is over the ${limit} limit; use ${streamingCall}`);
}

/** Past this, a gatherer takes all the room that it may need. Pages cost nothing until they are written, and copies do. */
const LAST_STEP_BYTES = 4 * MiB;

/** Joins chunks by copying them. Each may be a small view of a large frame, which keeping it would keep too. */
export class Gatherer {
  #buffer = asBuffer(NO_BYTES);
  length = 0;

  add(chunk: Uint8Array): void {
    const needed = this.length + chunk.length;
    if (needed > this.#buffer.length) {
      const ample = this.length > LAST_STEP_BYTES ? limits.unaryBytes : 4 * this.length;
      const larger = Buffer.allocUnsafe(Math.max(needed, ample));
      this.#buffer.copy(larger, 0, 0, this.length);
      this.#buffer = larger;
    }
    this.#buffer.set(chunk, this.length);
    this.length = needed;
  }

  get bytes(): Buffer {
    return this.#buffer.subarray(0, this.length);
  }
}

export async function gather(
  source: ByteSource,
  what: string,
  streamingCall: string,
  signal?: AbortSignal,
): Promise<Buffer> {
  const whole = new Gatherer();
  for await (const chunk of source) {
    requireUnarySize(whole.length + chunk.length, what, streamingCall);
    await reserveForReply(chunk.length, signal);
    whole.add(chunk);
  }
  return whole.bytes;
}
