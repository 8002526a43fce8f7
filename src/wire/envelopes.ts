// The Connect protocol's streams: each message follows a flag byte and its length.
import type { Readable, Writable } from "node:stream";
import { create, type DescMessage, type MessageInitShape, ScalarType, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { HostlerError } from "./errors.js";
import { Inbox } from "./inbox.js";
import { formatBytes, KiB, limits } from "./limits.js";

export const STREAM_TYPE = "application/connect+proto";
export const UNARY_TYPE = "application/proto";
export const END_OF_STREAM = 2;
/** Room for the largest unary payload in base64, so that its own limit is the one that speaks. */
export const MOST_MESSAGE_BYTES = 1.5 * limits.unaryBytes;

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

export function requireMessageSize(bytes: number): number {
  if (bytes <= MOST_MESSAGE_BYTES) return bytes;
  throw new HostlerError("limit_exceeded", `a message of ${formatBytes(bytes)} is too large; send it in chunks`);
}

export interface Enveloped {
  flags: number;
  body: Buffer;
}

/** The messages of a request or a response, read only a little ahead of the caller. Leaving early does not end it. */
export async function* envelopes(source: Readable): AsyncGenerator<Enveloped, void> {
  const inbox = new Inbox<Enveloped>();
  const header = Buffer.alloc(HEADER_BYTES);
  let [target, filled] = [header, 0];
  const split = (chunk: Buffer): void => {
    for (let at = 0; at < chunk.length || filled === target.length; ) {
      const copied = chunk.copy(target, filled, at);
      [at, filled] = [at + copied, filled + copied];
      if (filled < target.length) return;
      if (target !== header) inbox.push({ flags: header.readUInt8(0), body: target });
      [target, filled] = [
        target === header ? Buffer.allocUnsafe(requireMessageSize(header.readUInt32BE(1))) : header,
        0,
      ];
    }
  };
  const take = (chunk: Buffer): void => {
    try {
      split(chunk);
      if (inbox.size >= READ_AHEAD) source.pause();
    } catch (error) {
      source.off("data", take);
      inbox.end(error);
    }
  };
  const finish = (): void =>
    inbox.end(
      filled > 0 || target !== header
        ? new HostlerError("invalid_request", "the stream ends in the middle of a message")
        : undefined,
    );
  source
    .on("data", take)
    .on("end", finish)
    .on("error", (error) => inbox.end(error));
  if (source.errored) inbox.end(source.errored);
  try {
    for (let next = await inbox.take(); next; next = await inbox.take()) {
      if (inbox.size === 0) source.resume();
      yield next;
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
