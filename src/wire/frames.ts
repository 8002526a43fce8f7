// A frame is `length:u32 id:u32 flags:u8`, big-endian, then the CBOR envelope `{v, t, p}`.
import * as z from "zod/mini";
import { NO_BYTES } from "./bytes.js";
import { byteStringHead, decodeCbor, encodeCbor } from "./cbor.js";
import { HostlerError, messageOf } from "./errors.js";
import { bytes, describeIssue, text, u8 } from "./fields.js";
import { formatBytes, limits } from "./limits.js";
import {
  catalogue,
  type DataType,
  type Draft,
  GENERATION,
  isMessageType,
  type Message,
  type MessageType,
} from "./messages.js";

const LENGTH_BYTES = 4;
const HEADER_BYTES = 9;

export interface Frame {
  id: number;
  flags: number;
  /** The whole frame. Its length is what it costs in credit. */
  raw: Buffer;
}

/** Why a frame was not understood, in the terms of `core.error`. */
export interface Refusal {
  kind:
    | "malformed_message"
    | "unsupported_message_type"
    | "unsupported_protocol_generation"
    | "invalid_flags"
    | "invalid_payload"
    | "invalid_session";
  message: string;
  offending_type?: string;
}

const envelope = z.object({ v: u8, t: text, p: bytes });
export type Envelope = z.output<typeof envelope>;

export function openEnvelope(frame: Frame): Envelope | Refusal {
  const opened = parse(envelope, frame.raw.subarray(HEADER_BYTES));
  return "problem" in opened ? { kind: "malformed_message", message: opened.problem } : opened.value;
}

export function readMessage(frame: Frame, { v, t, p }: Envelope): Message | Refusal {
  const refuse = (kind: Refusal["kind"], message: string): Refusal => ({
    kind,
    message,
    offending_type: t.slice(0, 100),
  });
  if (!isMessageType(t)) return refuse("unsupported_message_type", `not a message of generation ${GENERATION}`);
  const { generation, flags, payload } = catalogue[t];
  if (v < generation) return refuse("unsupported_protocol_generation", `${t} needs generation ${generation}, not ${v}`);
  if (frame.flags !== flags) return refuse("invalid_flags", `${t} takes flags ${flags}, not ${frame.flags}`);
  if (t === "core.shutdown") return { type: t, payload: null };
  const read = parse<unknown>(payload, p);
  return "problem" in read ? refuse("invalid_payload", read.problem) : ({ type: t, payload: read.value } as Message);
}

export function isRefusal(result: Envelope | Message | Refusal): result is Refusal {
  return "kind" in result;
}

function parse<T>(schema: z.ZodMiniType<T>, cbor: Uint8Array): { value: T } | { problem: string } {
  try {
    const result = schema.safeParse(decodeCbor(cbor));
    return result.success ? { value: result.data } : { problem: describeIssue(result.error).slice(0, 500) };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

/** Each type's envelope up to, but without, the length of `p`. */
const envelopeStarts = new Map<MessageType, Uint8Array>();
const dataStart = withoutLastByte(encodeCbor({ data: NO_BYTES }));

function withoutLastByte(cbor: Uint8Array): Uint8Array {
  return cbor.subarray(0, -1);
}

/** A frame whose payload is `parts` followed by `trailing` bytes that the caller writes itself. */
function assemble(id: number, type: MessageType, parts: Uint8Array[], trailing: number): Buffer {
  const start = envelopeStarts.get(type) ?? withoutLastByte(encodeCbor({ v: GENERATION, t: type, p: NO_BYTES }));
  envelopeStarts.set(type, start);
  const payloadLength = parts.reduce((sum, part) => sum + part.length, trailing);
  const frame = Buffer.concat([new Uint8Array(HEADER_BYTES), start, byteStringHead(payloadLength), ...parts]);
  const length = frame.length + trailing - LENGTH_BYTES;
  if (length > limits.guestFrameBytes) {
    throw new HostlerError("limit_exceeded", `${type} is over the ${formatBytes(limits.guestFrameBytes)} frame limit`);
  }
  frame.writeUInt32BE(length, 0);
  frame.writeUInt32BE(id, 4);
  frame.writeUInt8(catalogue[type].flags, 8);
  return frame;
}

export function encodeFrame<T extends MessageType>(id: number, type: T, payload: Draft<T>): Buffer {
  return assemble(id, type, [encodeCbor(payload)], 0);
}

/** What precedes `length` bytes of data in their frame, so that bulk data reaches the socket without a copy. */
export function encodeDataHead(id: number, type: DataType, length: number): Buffer {
  return assemble(id, type, [dataStart, byteStringHead(length)], length);
}

export interface FrameSink {
  frame(frame: Frame): void;
  /** The announced bytes are skipped unread, so the frames after them still arrive. */
  badLength(id: number, refusal: Refusal): void;
}

/** Cuts a byte stream into frames. It copies what it keeps, so the caller may reuse each chunk. */
export class FrameSplitter {
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #target: Buffer = this.#header.subarray(0, LENGTH_BYTES);
  #filled = 0;
  #skip = 0;
  #state: "length" | "frame" | "oversized" = "length";

  constructor(
    private readonly sink: FrameSink,
    private readonly allocate: (bytes: number) => Buffer = Buffer.allocUnsafe,
  ) {}

  push(chunk: Buffer): void {
    let at = 0;
    while (at < chunk.length) {
      if (this.#skip > 0) {
        const skipped = Math.min(this.#skip, chunk.length - at);
        this.#skip -= skipped;
        at += skipped;
        continue;
      }
      const copied = chunk.copy(this.#target, this.#filled, at);
      this.#filled += copied;
      at += copied;
      if (this.#filled === this.#target.length) this.#advance();
    }
  }

  #advance(): void {
    const [state, full] = [this.#state, this.#target];
    const length = full.readUInt32BE(0);
    if (state === "length" && length >= HEADER_BYTES - LENGTH_BYTES) {
      const fits = length <= limits.guestFrameBytes;
      this.#state = fits ? "frame" : "oversized";
      this.#target = fits ? this.allocate(LENGTH_BYTES + length) : this.#header;
      this.#target.writeUInt32BE(length, 0);
      return;
    }
    this.#state = "length";
    this.#target = this.#header.subarray(0, LENGTH_BYTES);
    this.#filled = 0;
    if (state === "frame") {
      this.sink.frame({ id: full.readUInt32BE(4), flags: full.readUInt8(8), raw: full });
      return;
    }
    this.#skip = LENGTH_BYTES + length - full.length;
    this.sink.badLength(state === "oversized" ? full.readUInt32BE(4) : 0, {
      kind: "malformed_message",
      message: `a frame holds from 5 bytes to ${formatBytes(limits.guestFrameBytes)}, not ${length} bytes`,
    });
  }
}

/** In a message that a peer of that generation knows, if there is one. */
export function encodeRefusal(id: number, generation: number, refusal: Refusal): Uint8Array | undefined {
  const { message, offending_type: type = "" } = refusal;
  const knows = (reply: MessageType): boolean => catalogue[reply].generation <= generation;
  if (knows("core.error")) return encodeFrame(id, "core.error", refusal);
  if (type.startsWith("core.fs.") && knows("core.fs.response"))
    return encodeFrame(id, "core.fs.response", { ok: false, error: message });
  if (type.startsWith("core.tcp.") && knows("core.tcp.failed"))
    return encodeFrame(id, "core.tcp.failed", { error: message });
  return id === 0 ? undefined : encodeFrame(id, "core.exec.failed", { kind: "other", message });
}
