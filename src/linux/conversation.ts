import type { Socket } from "node:net";
import type { ByteSource } from "../wire/bytes.js";

/** A socket's bytes, for a reader that may stop early and still answer. */
export function leftOpen(socket: Socket): ByteSource {
  return socket.iterator({ destroyOnReturn: false });
}

/** The next line, without its end, and nothing after it. Undefined if it is longer than `most`, or never ends. */
export async function readLine(socket: Socket, most: number): Promise<string | undefined> {
  let head = Buffer.alloc(0);
  for await (const chunk of leftOpen(socket)) {
    head = Buffer.concat([head, chunk]);
    const end = head.indexOf("\n");
    if (end > most || (end < 0 && head.length > most)) return undefined;
    if (end < 0) continue;
    if (end + 1 < head.length) socket.unshift(head.subarray(end + 1));
    return head.toString("latin1", 0, end).trimEnd();
  }
  return undefined;
}

/** Sends a last message, and closes the socket even if its peer never does. */
export function hangUp(socket: Socket, last: Uint8Array): void {
  const timer = setTimeout(() => socket.destroy(), 2000);
  // What is left unread would turn our close into a reset, which can cost the peer the message.
  socket
    .resume()
    .once("close", () => clearTimeout(timer))
    .end(last);
}
