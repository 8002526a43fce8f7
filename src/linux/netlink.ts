// The kernel's message sockets, by which networks are configured. Numbers are little-endian unless a name says not.
import { closeSync } from "node:fs";
import koffi from "koffi";
import { libc, O_CLOEXEC, systemError } from "./libc.js";
import { bind, setSocketOption, socket } from "./sockets.js";
import { WatchedFd } from "./watched-fd.js";

const send = libc("long send(int, void *, size_t, int)");
const recv = libc("long recv(int, void *, size_t, int)");

const [AF_NETLINK, SOCK_RAW, SOL_NETLINK, STRICT_CHECKING, MSG_DONTWAIT, ENOBUFS] = [16, 3, 270, 12, 0x40, 105];
const [HEADER_BYTES, NESTED, TYPE_MASK] = [16, 0x8000, 0x3fff];
const [MESSAGE_ERROR, MESSAGE_DONE] = [2, 3];
const [REQUEST, ACKNOWLEDGE] = [1, 4];
const DATAGRAMS_PER_TURN = 64;

export const Family = { route: 0, netfilter: 12 } as const;
export const Ask = { plain: 0, dump: 0x300, create: 0x600, replace: 0x500 } as const;

/** A dump's parts are at most 32 KiB. */
let scratch: Buffer | undefined;

export function u32(value: number): Buffer {
  return Buffer.from(Uint32Array.of(value).buffer);
}

export function bigEndian(value: number, bytes: 2 | 4): Buffer {
  const buffer = Buffer.alloc(bytes);
  buffer.writeUIntBE(value, 0, bytes);
  return buffer;
}

export function attribute(type: number, value: Buffer | string): Buffer {
  const data = typeof value === "string" ? Buffer.from(`${value}\0`) : value;
  const whole = Buffer.alloc(aligned(4 + data.length));
  whole.writeUInt16LE(4 + data.length, 0);
  whole.writeUInt16LE(type, 2);
  data.copy(whole, 4);
  return whole;
}

export function nested(type: number, ...parts: Buffer[]): Buffer {
  return attribute(type | NESTED, Buffer.concat(parts));
}

export function readAttributes(data: Buffer | undefined): Map<number, Buffer> {
  const found = new Map<number, Buffer>();
  for (let at = 0; data && at + 4 <= data.length; at += aligned(Math.max(4, data.readUInt16LE(at)))) {
    found.set(data.readUInt16LE(at + 2) & TYPE_MASK, data.subarray(at + 4, at + data.readUInt16LE(at)));
  }
  return found;
}

function aligned(length: number): number {
  return (length + 3) & ~3;
}

/** It belongs for good to the network namespace of the thread that made it. */
export class Netlink {
  readonly #fd: number;
  #watched: WatchedFd | undefined;
  #sequence = 0;

  /** `groups` is a mask of the broadcasts that `listen` is to hear. */
  constructor(family: number, groups = 0) {
    this.#fd = socket(AF_NETLINK, SOCK_RAW | O_CLOEXEC, family);
    bind(this.#fd, Uint32Array.of(AF_NETLINK, 0, groups), 12);
    // Without it, the kernel ignores the filters of a dump.
    setSocketOption(this.#fd, SOL_NETLINK, STRICT_CHECKING, 1);
  }

  /** The bodies of the answers. The kernel does its work inside our calls, so nothing here can wait. */
  request(type: number, flags: number, ...body: Buffer[]): Buffer[] {
    const message = this.#message(type, flags | ACKNOWLEDGE, body);
    send(this.#fd, message, message.length, 0);
    const answers: Buffer[] = [];
    for (;;) {
      const received = this.#receive();
      if (!received) throw systemError(koffi.errno(), `netlink request ${type}`);
      for (const answer of received) {
        if (answer.sequence !== this.#sequence) continue;
        if (answer.type !== MESSAGE_ERROR && answer.type !== MESSAGE_DONE) answers.push(answer.body);
        else if (answer.body.readInt32LE(0) === 0) return answers;
        else throw systemError(-answer.body.readInt32LE(0), `netlink request ${type}`);
      }
    }
  }

  /** For a request that takes the kernel long, and whose failure is of no interest. Send one at a time. */
  async tell(type: number, ...body: Buffer[]): Promise<void> {
    const message = this.#message(type, Ask.plain, body);
    await send.async(this.#fd, message, message.length, 0);
    while (this.#receive());
  }

  /** Broadcasts that come faster than they are heard are lost. */
  listen(heard: (type: number, body: Buffer) => void): void {
    this.#watched = new WatchedFd(this.#fd, () => {
      for (let turn = 0; turn < DATAGRAMS_PER_TURN; turn++) {
        const received = this.#receive();
        if (!received && koffi.errno() !== ENOBUFS) break;
        for (const { type, body } of received ?? []) heard(type, body);
      }
      // An overflow counts as an error, at which the event loop stops watching.
      this.#watched?.want("readable", false);
      this.#watched?.want("readable", true);
    });
    this.#watched.want("readable", true);
  }

  close(): void {
    if (this.#watched) this.#watched.close();
    else closeSync(this.#fd);
  }

  #message(type: number, flags: number, body: Buffer[]): Buffer {
    const message = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...body]);
    message.writeUInt32LE(message.length, 0);
    message.writeUInt16LE(type, 4);
    message.writeUInt16LE(REQUEST | flags, 6);
    this.#sequence = (this.#sequence + 1) >>> 0;
    message.writeUInt32LE(this.#sequence, 8);
    return message;
  }

  #receive(): { type: number; sequence: number; body: Buffer }[] | undefined {
    scratch ??= Buffer.allocUnsafeSlow(65_536);
    const length = recv.unchecked(this.#fd, scratch, scratch.length, MSG_DONTWAIT);
    if (length < 0) return undefined;
    const data = Buffer.from(scratch.subarray(0, length));
    const messages = [];
    for (let at = 0; at + HEADER_BYTES <= length; at += aligned(data.readUInt32LE(at))) {
      const body = data.subarray(at + HEADER_BYTES, at + data.readUInt32LE(at));
      messages.push({ type: data.readUInt16LE(at + 4), sequence: data.readUInt32LE(at + 8), body });
    }
    return messages;
  }
}
