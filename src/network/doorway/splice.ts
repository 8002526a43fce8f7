import type { Socket } from "node:net";

/** Tells the other end that it was cut off, not answered. */
export function reset(socket: Socket): void {
  // Node cannot reset a socket that is being shut down, and would leak its descriptor.
  if (socket.destroyed || socket.writableEnded) socket.destroy();
  else socket.resetAndDestroy();
}

/** Joins two connections until both have ended, one breaks, or one has ended and the other stays silent. */
export function splice(a: Socket, b: Socket, halfClosedMs: number): void {
  const cut = (): void => {
    reset(a);
    reset(b);
  };
  for (const [from, to] of [
    [a, b],
    [b, a],
  ] as const) {
    from.pipe(to);
    const linger = (): void => void to.setTimeout(halfClosedMs, cut);
    // A client may have ended while the server was being dialled.
    if (from.readableEnded) linger();
    else from.once("end", linger);
    from.once("close", (broke) => {
      // After an orderly end, `to` may still have the last words to write.
      if (broke || !from.readableEnded) reset(to);
    });
  }
}
