import type { Socket } from "node:net";
import type { Port } from "../../wire/network.js";
import type { Bounds } from "./bounds.js";
import { reset } from "./splice.js";

/** TCP connections that wait for the server, in the order of their arrival. */
export class HeldConnections {
  readonly #held = new Map<Socket, { port: Port; unhold(): void }>();

  constructor(private readonly bounds: Bounds) {}

  get isEmpty(): boolean {
    return this.#held.size === 0;
  }

  add(client: Socket, port: Port): void {
    if (this.#held.size >= this.bounds.heldConnections || client.readableEnded) {
      reset(client);
      return;
    }
    // That a client has left shows only behind what it sent, so a little is read ahead, and put back later.
    let early = Buffer.alloc(0);
    const keep = (chunk: Buffer): void => {
      early = Buffer.concat([early, chunk]);
      if (early.length >= this.bounds.readAheadBytes) client.pause();
    };
    const forget = (): void => {
      clearTimeout(expiry);
      client.pause().off("data", keep).off("end", drop).off("close", drop);
      this.#held.delete(client);
    };
    const drop = (): void => {
      forget();
      reset(client);
    };
    const expiry = setTimeout(drop, this.bounds.heldMs);
    client.on("data", keep).on("end", drop).on("close", drop).resume();
    const unhold = (): void => {
      forget();
      if (early.length > 0) client.unshift(early);
    };
    this.#held.set(client, { port, unhold });
  }

  /** Hands them all over, as if they had never been read. */
  takeAll(): [Socket, Port][] {
    return [...this.#held].map(([client, { port, unhold }]) => {
      unhold();
      return [client, port];
    });
  }
}
