import { Socket, type SocketConstructorOpts } from "node:net";
import { KiB, limits } from "../wire/limits.js";
import { libc } from "./libc.js";

const setsockopt = libc("int setsockopt(int, int, int, void *, unsigned int)");
const [SOL_SOCKET, SO_SNDBUF, SO_SNDBUFFORCE] = [1, 7, 32];

const scratch = Buffer.allocUnsafeSlow(1024 * KiB);

/** A whole window in the kernel's buffer spares both ends most of their wake-ups. The kernel may grant less. */
function widen(fd: number): void {
  const size = Int32Array.of(limits.streamWindowBytes);
  if (setsockopt.unchecked(fd, SOL_SOCKET, SO_SNDBUFFORCE, size, 4) < 0)
    setsockopt.unchecked(fd, SOL_SOCKET, SO_SNDBUF, size, 4);
}

/** A socket whose `data` events all lend the same buffer, for a reader that copies what it keeps. */
export function socketWithBorrowedReads(options: SocketConstructorOpts = {}): Socket {
  const callback = (length: number): void => void socket.emit("data", scratch.subarray(0, length));
  const socket = new Socket({ ...options, onread: { buffer: scratch, callback } } as SocketConstructorOpts);
  if (options.fd !== undefined) widen(options.fd);
  else socket.once("connect", () => widen((socket as unknown as { _handle: { fd: number } })._handle.fd));
  return socket;
}
