import { HostlerError } from "./errors.js";
import { formatBytes, limits } from "./limits.js";

export const NO_BYTES: Uint8Array = new Uint8Array(0);

export type ByteSource = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

/** A Buffer over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function* slices(bytes: Uint8Array, size: number): Generator<Uint8Array> {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** Counts what one reply gathers in memory, and refuses past the limit with the streaming call to use instead. */
export class UnaryBudget {
  #spent = 0;

  constructor(
    private readonly what: string,
    private readonly streamingCall: string,
  ) {}

  spend(bytes: Uint8Array): Uint8Array {
    this.#spent += bytes.length;
    if (this.#spent <= limits.unaryBytes) return bytes;
    const limit = formatBytes(limits.unaryBytes);
    throw new HostlerError("limit_exceeded", `${this.what} is over the ${limit} limit; use ${this.streamingCall}`);
  }

  async collect(source: ByteSource): Promise<Buffer> {
    const chunks: Uint8Array[] = [];
    for await (const chunk of source) chunks.push(this.spend(chunk));
    return Buffer.concat(chunks);
  }
}
