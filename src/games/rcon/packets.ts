// Source RCON's framing.
import { Gatherer } from "../../wire/bytes.js";
import { MOST_REPLY_BYTES, otherProtocol, replyTooLong } from "./connection.js";

export const OUTPUT = 0;
export const COMMAND = 2;
export const LOGIN_RESULT = 2;
export const LOGIN = 3;

const HEADER_BYTES = 12;
/** The id, the type and the two NULs, which `size` counts beside the body. */
const OVERHEAD = 10;
const HIGHEST_TYPE = 255;

export interface Packet {
  id: number;
  type: number;
  body: Buffer;
}

export function encodePacket({ id, type, body }: Packet): Buffer {
  const bytes = Buffer.alloc(4 + OVERHEAD + body.length);
  bytes.writeInt32LE(OVERHEAD + body.length, 0);
  bytes.writeInt32LE(id, 4);
  bytes.writeInt32LE(type, 8);
  body.copy(bytes, HEADER_BYTES);
  return bytes;
}

export class PacketReader {
  #held = new Gatherer();
  /** What is held is looked at only when there is this much, so that a huge packet is not copied for each chunk. */
  #needed = HEADER_BYTES;

  constructor(private readonly port: number) {}

  read(chunk: Buffer): Packet[] {
    this.#held.add(chunk);
    if (this.#held.length < this.#needed) return [];
    const packets: Packet[] = [];
    let rest = this.#held.bytes;
    for (this.#needed = this.#lengthOf(rest); rest.length >= this.#needed; this.#needed = this.#lengthOf(rest)) {
      packets.push(packetOf(rest, this.#needed - 2));
      rest = rest.subarray(this.#needed);
    }
    this.#held = new Gatherer();
    this.#held.add(rest);
    return packets;
  }

  /** As much as has come of a packet that is short of its stated size. */
  unfinished(): Packet | undefined {
    const { bytes } = this.#held;
    if (bytes.length < HEADER_BYTES) return undefined;
    const nul = bytes.indexOf(0, HEADER_BYTES);
    return packetOf(bytes, nul < 0 ? bytes.length : nul);
  }

  #lengthOf(bytes: Buffer): number {
    if (bytes.length < HEADER_BYTES) return HEADER_BYTES;
    const size = bytes.readInt32LE(0);
    // Text, such as an HTTP reply, reads as a huge size too; only the type tells it from a reply that is too long.
    if (size < OVERHEAD || bytes.readUInt32LE(8) > HIGHEST_TYPE) throw otherProtocol(this.port, "Source RCON");
    if (size - OVERHEAD > MOST_REPLY_BYTES) throw replyTooLong();
    return 4 + size;
  }
}

function packetOf(bytes: Buffer, bodyEnd: number): Packet {
  return { id: bytes.readInt32LE(4), type: bytes.readInt32LE(8), body: bytes.subarray(HEADER_BYTES, bodyEnd) };
}
