import type { Writable } from "node:stream";

/** Call before each write. What one event produces then leaves in one write, and wakes the peer once. */
export function corkForThisTick(link: Writable): void {
  if (link.writableCorked > 0) return;
  link.cork();
  process.nextTick(() => link.uncork());
}
