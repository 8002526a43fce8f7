// Sockets as bare descriptors, for what Node's own cannot do.
import type { Socket } from "node:net";
import koffi from "koffi";
import { libc } from "./libc.js";

export const socket = libc("int socket(int, int, int)");
export const bind = libc("int bind(int, void *, unsigned int)");
export const listen = libc("int listen(int, int)");
const setsockopt = libc("int setsockopt(int, int, int, void *, unsigned int)");
const getsockname = libc("int getsockname(int, void *, void *)");
const sendmsg = libc("long sendmsg(int, void *, int)");

export const [AF_UNIX, AF_INET, AF_INET6] = [1, 2, 10];
export const [SOCK_STREAM, SOCK_DGRAM] = [1, 2];
const [SOL_SOCKET, SO_REUSEADDR, SCM_RIGHTS, MSG_NOSIGNAL] = [1, 2, 1, 0x4000];

export function setSocketOption(fd: number, level: number, option: number, value: number): void {
  setsockopt(fd, level, option, Int32Array.of(value), 4);
}

/** Takes an IPv4 port so that nobody else can, and returns its number. For 0 the kernel picks one. */
export function occupyPort(fd: number, address: number, port: number, stream: boolean): number {
  const name = Buffer.alloc(16);
  name.writeUInt16LE(AF_INET, 0);
  name.writeUInt16BE(port, 2);
  name.writeUInt32BE(address, 4);
  // Connections that have just ended are no reason to refuse. For UDP the same option would mean sharing.
  if (stream) setSocketOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  bind(fd, name, name.length);
  if (stream) listen(fd, 128);
  getsockname(fd, name, Int32Array.of(name.length));
  return name.readUInt16BE(2);
}

/** Writes a short `text` to a Unix socket, with a copy of `passed` attached. Node must have nothing left to write. */
export function sendWithDescriptor(to: Socket, text: string, passed: number): void {
  const fd = (to as Socket & { _handle?: { fd: number } })._handle?.fd ?? -1;
  // One allocation outside V8's heap, so that the addresses in it stay true.
  const memory = Buffer.alloc(1024);
  const [VECTOR, CONTROL, DATA] = [64, 96, 128];
  const base = koffi.address(memory);
  const words = new BigUint64Array(memory.buffer, memory.byteOffset, DATA / 8);
  words.set([0n, 0n, base + BigInt(VECTOR), 1n, base + BigInt(CONTROL), 24n]);
  words.set([base + BigInt(DATA), BigInt(memory.write(text, DATA))], VECTOR / 8);
  new Int32Array(memory.buffer, memory.byteOffset + CONTROL, 5).set([20, 0, SOL_SOCKET, SCM_RIGHTS, passed]);
  sendmsg(fd, memory, MSG_NOSIGNAL);
}
