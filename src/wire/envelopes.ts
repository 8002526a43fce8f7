// The Connect protocol's streams: each message follows a flag byte and its length.
import { create, type DescMessage, type MessageInitShape, ScalarType, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { HostlerError } from "./errors.js";
import { formatBytes, KiB, limits } from "./limits.js";

export const STREAM_TYPE = "application/connect+proto";
export const UNARY_TYPE = "application/proto";
export const END_OF_STREAM = 2;
/** Room for the largest unary payload in base64, so that its own limit is the one that speaks. */
export const MOST_MESSAGE_BYTES = 1.5 * limits.unaryBytes;

const HEADER_BYTES = 5;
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

export async function* envelopes(chunks: AsyncIterable<Buffer>): AsyncGenerator<{ flags: number; body: Buffer }> {
  const header = Buffer.alloc(HEADER_BYTES);
  let [target, filled] = [header, 0];
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length || filled === target.length; ) {
      const copied = chunk.copy(target, filled, at);
      [at, filled] = [at + copied, filled + copied];
      if (filled < target.length) break;
      if (target !== header) yield { flags: header.readUInt8(0), body: target };
      [target, filled] = [
        target === header ? Buffer.allocUnsafe(requireMessageSize(header.readUInt32BE(1))) : header,
        0,
      ];
    }
  }
  if (filled > 0 || target !== header)
    throw new HostlerError("invalid_request", "the stream ends in the middle of a message");
}
