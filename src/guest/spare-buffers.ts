import { noteBuffered } from "../linux/garbage.js";
import { KiB } from "../wire/limits.js";

/** Holds the largest data frame that the agent sends. */
const SPARE_BYTES = 513 * KiB;
const SMALLEST_BYTES = 128 * KiB;
const MOST_SPARES = 6;
const KEPT_FOR_MS = 1000;

/** Memory for bulk frames, used again for as long as they keep coming. That spares a transfer all its collections. */
export class SpareBuffers {
  readonly #spares: ArrayBufferLike[] = [];
  #expiry: NodeJS.Timeout | undefined;

  readonly allocate = (bytes: number): Buffer => {
    const isBulk = bytes >= SMALLEST_BYTES && bytes <= SPARE_BYTES;
    const spare = isBulk ? this.#spares.pop() : undefined;
    if (spare) return Buffer.from(spare, 0, bytes);
    noteBuffered(isBulk ? SPARE_BYTES : bytes);
    return isBulk ? Buffer.allocUnsafeSlow(SPARE_BYTES).subarray(0, bytes) : Buffer.allocUnsafe(bytes);
  };

  /** Nothing may read `frame`, or any view of it, afterwards. */
  release({ buffer }: Buffer): void {
    if (buffer.byteLength !== SPARE_BYTES || this.#spares.length >= MOST_SPARES || this.#spares.includes(buffer))
      return;
    this.#spares.push(buffer);
    this.#expiry ??= setTimeout(() => this.#spares.splice(0), KEPT_FOR_MS);
    this.#expiry.refresh();
  }
}
