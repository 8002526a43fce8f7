// Whole HTTP bodies, read and written within the call's share of the memory budget.
import type { Readable, Writable } from "node:stream";
import { slices } from "./bytes.js";
import { isProgress, PROGRESS_BYTES, requireMessageSize, writeAll } from "./envelopes.js";
import type { Direction, Share } from "./share.js";

type Sink = Parameters<typeof writeAll>[0] & Pick<Writable, "end">;

/** Leaves `source` unread until there is room. `length` is what its header promises, which Node holds it to. */
export function readBody(
  source: Readable,
  length: number | undefined,
  share: Share,
  direction: Direction,
): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let whole: Buffer | undefined;
    let filled = 0;
    const leave = (): void => {
      stopListening();
      share.awaitPeer(false);
      // The listeners would keep the body for as long as the connection is kept.
      source.off("data", take).off("end", finish).off("error", fail);
      source.on("error", ignore);
    };
    const fail = (error: unknown): void => {
      leave();
      reject(error);
    };
    const finish = (): void => {
      leave();
      resolve(whole?.subarray(0, filled) ?? Buffer.concat(chunks));
    };
    const pauseFor = (room: Promise<void> | undefined): void => {
      if (!room) return;
      source.pause();
      share.awaitPeer(false);
      room.then(() => {
        share.awaitPeer(true);
        source.resume();
      }, fail);
    };
    const take = (chunk: Buffer): void => {
      const at = filled;
      filled += chunk.length;
      if (isProgress(filled, chunk.length)) share.awaitPeer(true);
      try {
        requireMessageSize(filled);
      } catch (error) {
        fail(error);
        return;
      }
      if (length === undefined) {
        chunks.push(chunk);
        // Joining them makes a second copy.
        pauseFor(share.reserve(direction, 2 * chunk.length));
      } else {
        whole ??= Buffer.allocUnsafe(length);
        chunk.copy(whole, at);
      }
    };
    const stopListening = share.onRefused(fail);
    const room = share.reserve(direction, requireMessageSize(length ?? 0));
    share.awaitPeer(true);
    source.on("data", take).on("end", finish).on("error", fail);
    pauseFor(room);
  });
}

function ignore(): void {}

export function lengthOf(parts: readonly Uint8Array[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}

/** Counts a whole reply until the call ends, as far as room was not reserved for it while it was gathered. */
export function holdReply(share: Share, bytes: number): void {
  share.queue(Math.max(0, bytes - share.reserved("reply")));
}

/** Writes a whole reply and ends it, in steps that show whether the caller reads. */
export async function writeBody(sink: Sink, parts: readonly Uint8Array[], share: Share): Promise<void> {
  const bytes = lengthOf(parts);
  holdReply(share, bytes);
  if (parts.length === 1 && bytes <= PROGRESS_BYTES) {
    share.awaitPeer(true);
    sink.end(parts[0]);
    return;
  }
  for (const slice of parts.flatMap((part) => [...slices(part, PROGRESS_BYTES)])) {
    if (sink.destroyed) return;
    share.awaitPeer(true);
    await writeAll(sink, [slice]);
  }
  sink.end();
}

/** Writes one message of a stream, and counts it until the caller has read it. */
export async function writeCounted(sink: Sink, parts: readonly Uint8Array[], share: Share): Promise<void> {
  const bytes = lengthOf(parts);
  share.queue(bytes);
  await writeAll(sink, parts);
  share.queue(-bytes);
}
