import type { FileHandle } from "node:fs/promises";
import { writeAll } from "../../linux/staged-content.js";
import { type Deferred, deferred } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import type { FsOps } from "../../wire/fs-ops.js";
import { Inbox } from "../../wire/inbox.js";
import { KiB } from "../../wire/limits.js";
import type { Stream } from "../stream.js";
import type { OpenedFile } from "./handles.js";

const FIRST_CHUNK_BYTES = 16 * KiB;
const CHUNK_BYTES = 256 * KiB;

export async function sendFile(file: FileHandle, { offset, len }: FsOps["Read"], stream: Stream): Promise<void> {
  let credit: Deferred<void> | undefined;
  stream.listener = { writable: () => credit?.resolve(), cancelled: () => credit?.resolve() };
  const end = offset + (len ?? Number.POSITIVE_INFINITY);
  let size = FIRST_CHUNK_BYTES;
  for (let position = offset; position < end && stream.open; ) {
    if (!stream.writable) {
      credit = deferred();
      await credit.promise;
      continue;
    }
    const chunk = Buffer.allocUnsafe(Math.min(size, end - position));
    const { bytesRead } = await file.read(chunk, 0, chunk.length, position);
    if (bytesRead === 0) return;
    stream.sendData("core.fs.data", chunk.subarray(0, bytesRead));
    position += bytesRead;
    if (bytesRead === size) size = CHUNK_BYTES;
  }
}

/** Must be called before anything is awaited, since the host sends data without waiting. */
export function receiveFile(
  { file, append, replacement }: OpenedFile,
  { offset, len }: FsOps["Write"],
  stream: Stream,
): Promise<void> {
  if (replacement) return replacement.write((add) => receive(stream, len, add));
  return receive(stream, len, (data, at) => writeAll(file, data, append ? null : offset + at));
}

/** Rejects unless the host ends the data itself. */
async function receive(
  stream: Stream,
  len: FsOps["Write"]["len"],
  write: (data: Uint8Array, at: number) => Promise<void>,
): Promise<void> {
  const arrivals = new Inbox<{ data: Uint8Array; consumed: () => void }>();
  stream.listener = {
    message: (message, consumed) => {
      if (message.type === "core.fs.data") arrivals.push({ data: message.payload.data, consumed });
      else consumed();
    },
    cancelled: () => arrivals.end(),
  };
  let total = 0;
  try {
    for await (const { data, consumed } of arrivals) {
      try {
        if (data.length === 0) break;
        await write(data, total);
        total += data.length;
      } finally {
        consumed();
      }
    }
  } finally {
    stream.listener = {};
    arrivals.end();
    for await (const { consumed } of arrivals) consumed();
  }
  if (!stream.open) throw new HostlerError("cancelled", "the host abandoned the write");
  if (len != null && total !== len) throw new HostlerError("invalid_request", `expected ${len} bytes, got ${total}`);
}
