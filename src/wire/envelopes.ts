// The Connect protocol's streams: each message follows a flag byte and its length.
import type { Readable, Writable } from "node:stream";
import { create, type DescMessage, type MessageInitShape, ScalarType, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { HostlerError } from "./errors.js";
import { Inbox } from "./inbox.js";
import { formatBytes, KiB, limits } from "./limits.js";
import { type Direction, type Share, UNCOUNTED } from "./share.js";

export const STREAM_TYPE = "application/connect+proto";
export const UNARY_TYPE = "application/proto";
export const END_OF_STREAM = 2;
/** Room for the largest unary payload in base64, so that its own limit is the one that speaks. */
export const MOST_MESSAGE_BYTES = 1.5 * limits.unaryBytes;

/** A peer that moves this much shows that it has not stalled. */
export const PROGRESS_BYTES = 256 * KiB;

const HEADER_BYTES = 5;
const READ_AHEAD = 3;
const WORTH_NOT_COPYING = 16 * KiB;

export function envelope(flags: number, body: Uint8Array, trailing = 0): Buffer {
  const whole = Buffer.concat([new Uint8Array(HEADER_BYTES), body]);
  whole.writeUInt8(flags, 0);
  whole.writeUInt32BE(body.length + trailing, 1);
  return whole;
}

/** A message in its envelope. A large `data` field, which may stand anywhere in a message, goes last and uncopied. */
export function enveloped<Desc extends DescMessage>(schema: Desc, message: MessageInitShape<Desc>): Uint8Array[] {
  const { data } = message as { data?: unknown };
  const field = schema.field.data;
  if (!(data instanceof Uint8Array) || data.length < WORTH_NOT_COPYING || field?.scalar !== ScalarType.BYTES) {
    return [envelope(0, toBinary(schema, create(schema, message)))];
  }
  const others = toBinary(schema, create(schema, { ...message, data: new Uint8Array() }));
  const head = new BinaryWriter().raw(others).tag(field.number, WireType.LengthDelimited).uint32(data.length).finish();
  return [envelope(0, head, data.length), data];
}

/** A whole message. Its large fields of bytes go last and uncopied. */
export function encoded<Desc extends DescMessage>(schema: Desc, message: MessageInitShape<Desc>): Uint8Array[] {
  const others: Record<string, unknown> = { ...message };
  const parts: Uint8Array[] = [];
  for (const { localName, number, scalar, oneof } of schema.fields) {
    const value = others[localName];
    if (scalar !== ScalarType.BYTES || oneof || !(value instanceof Uint8Array) || value.length < WORTH_NOT_COPYING)
      continue;
    others[localName] = new Uint8Array();
    parts.push(new BinaryWriter().tag(number, WireType.LengthDelimited).uint32(value.length).finish(), value);
  }
  return [toBinary(schema, create(schema, others as MessageInitShape<Desc>)), ...parts];
}

/** Whether a peer that has moved `total` bytes, the last `step` of them just now, has passed another mark. */
export function isProgress(total: number, step: number): boolean {
  return total % PROGRESS_BYTES < step;
}

export function requireMessageSize(bytes: number): number {
  if (bytes <= MOST_MESSAGE_BYTES) return bytes;
  throw new HostlerError("limit_exceeded", `a message of ${formatBytes(bytes)} is too large; send it in chunks`);
}

export interface Enveloped {
  flags: number;
  body: Buffer;
}

/**
 * The messages of a request or a response, read only a little ahead of the caller, and only when `share` has room.
 * Leaving early does not end it.
 */
export async function* envelopes(
  source: Readable,
  share: Share = UNCOUNTED,
  direction: Direction = "request",
): AsyncGenerator<Enveloped, void> {
  const inbox = new Inbox<Enveloped>();
  const header = Buffer.alloc(HEADER_BYTES);
  let target = header;
  let filled = 0;
  let isWaiting = false;
  let hasEnded = false;
  const fail = (error: unknown): void => {
    source.off("data", take);
    inbox.end(error);
  };
  const begin = (length: number): void => {
    target = Buffer.allocUnsafe(length);
    share.awaitPeer(true);
  };
  const waitFor = (room: Promise<void>, length: number, rest: Buffer): void => {
    isWaiting = true;
    source.pause();
    room.then(() => {
      isWaiting = false;
      begin(length);
      source.resume();
      take(rest);
      if (hasEnded) finish();
    }, fail);
  };
  const split = (chunk: Buffer): void => {
    for (let at = 0; at < chunk.length || filled === target.length; ) {
      const copied = chunk.copy(target, filled, at);
      at += copied;
      filled += copied;
      if (target !== header && isProgress(filled, copied)) share.awaitPeer(true);
      if (filled < target.length) return;
      filled = 0;
      if (target === header) {
        const length = requireMessageSize(header.readUInt32BE(1));
        const room = share.reserve(direction, length);
        if (room) {
          waitFor(room, length, chunk.subarray(at));
          return;
        }
        begin(length);
      } else {
        inbox.push({ flags: header.readUInt8(0), body: target });
        target = header;
        share.awaitPeer(false);
      }
    }
  };
  const take = (chunk: Buffer): void => {
    try {
      split(chunk);
      if (inbox.size < READ_AHEAD) return;
      source.pause();
      share.awaitPeer(false);
    } catch (error) {
      fail(error);
    }
  };
  const finish = (): void => {
    hasEnded = true;
    if (isWaiting) return;
    const isCut = filled > 0 || target !== header;
    inbox.end(isCut ? new HostlerError("invalid_request", "the stream ends in the middle of a message") : undefined);
  };
  const stopListening = share.onRefused(fail);
  source.on("data", take).on("end", finish).on("error", fail).resume();
  if (source.errored) inbox.end(source.errored);
  try {
    let isFirst = true;
    for (let next = await inbox.take(); next; next = await inbox.take()) {
      if (inbox.size === 0 && !isWaiting && source.isPaused()) {
        share.awaitPeer(target !== header);
        source.resume();
      }
      yield next;
      // A handler keeps a request's first message, which says what the call is about.
      if (!isFirst || direction === "reply") share.release(direction, next.body.length);
      isFirst = false;
    }
  } finally {
    stopListening();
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
