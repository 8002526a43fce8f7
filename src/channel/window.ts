import { KiB, limits } from "../wire/limits.js";
import type { Share } from "../wire/share.js";

/** What a guest may send on any stream before it has been given credit. */
export const NARROW_WINDOW_BYTES = 128 * KiB;
/** Terminals and most commands never send this much, and so take no room from the streams that do. */
const BULK_BYTES = NARROW_WINDOW_BYTES / 2;

/** How much a guest may have in flight on one stream. It grows to the full window only if the memory budget has room. */
export class ReceiveWindow {
  bytes: number = NARROW_WINDOW_BYTES;
  #received = 0;

  constructor(private readonly share: Share) {}

  /** Data has come. Returns the credit to add, if the window has just grown. */
  received(bytes: number): number {
    this.#received += bytes;
    if (this.#isWide || this.#received < BULK_BYTES || !this.share.widen(limits.streamWindowBytes)) return 0;
    this.bytes = limits.streamWindowBytes;
    return this.bytes - NARROW_WINDOW_BYTES;
  }

  close(): void {
    if (this.#isWide) this.share.narrow(this.bytes);
    this.bytes = NARROW_WINDOW_BYTES;
  }

  get #isWide(): boolean {
    return this.bytes > NARROW_WINDOW_BYTES;
  }
}
