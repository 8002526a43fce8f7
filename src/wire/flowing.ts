import type { Readable, Writable } from "node:stream";
import { Inbox } from "./inbox.js";

const MOST_CHUNKS = 16;

/** A stream's chunks as they came. Its own iterator would join them, at the cost of a copy, and destroy it if left. */
export async function* chunksOf(source: Readable): AsyncGenerator<Buffer, void> {
  const inbox = new Inbox<Buffer>();
  const take = (chunk: Buffer): void => {
    inbox.push(chunk);
    if (inbox.size >= MOST_CHUNKS) source.pause();
  };
  source
    .on("data", take)
    .on("end", () => inbox.end())
    .on("error", (error) => inbox.end(error));
  if (source.errored) inbox.end(source.errored);
  try {
    for (let chunk = await inbox.take(); chunk; chunk = await inbox.take()) {
      if (inbox.size === 0) source.resume();
      yield chunk;
    }
  } finally {
    source.off("data", take);
  }
}

/** Resolves when `sink` wants more, or has gone. */
export async function writeAll(
  sink: Pick<Writable, "write" | "on" | "off" | "destroyed">,
  parts: readonly Uint8Array[],
): Promise<void> {
  if (parts.map((part) => sink.write(part)).at(-1) || sink.destroyed) return;
  await new Promise<void>((resolve) => {
    const done = (): void => {
      sink.off("drain", done).off("close", done);
      resolve();
    };
    sink.on("drain", done).on("close", done);
  });
}
