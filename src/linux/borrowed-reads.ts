import { Socket, type SocketConstructorOpts } from "node:net";
import { KiB } from "../wire/limits.js";

const scratch = Buffer.allocUnsafeSlow(256 * KiB);

/** A socket whose `data` events all lend the same buffer, for a reader that copies what it keeps. */
export function socketWithBorrowedReads(options: SocketConstructorOpts = {}): Socket {
  const callback = (length: number): void => void socket.emit("data", scratch.subarray(0, length));
  const socket = new Socket({ ...options, onread: { buffer: scratch, callback } } as SocketConstructorOpts);
  return socket;
}
