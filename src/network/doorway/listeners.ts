import { createSocket, type RemoteInfo, type Socket as UdpSocket } from "node:dgram";
import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { until } from "../../wire/deadline.js";
import { errnoOf } from "../../wire/errors.js";
import type { Port } from "../../wire/network.js";
import { cannotPublish } from "../cannot-publish.js";

/** Finds out a player whose machine went away without a word. */
const KEEP_ALIVE_MS = 60_000;

export interface Datagram {
  port: Port;
  /** Where it arrived, and so where replies leave. */
  socket: UdpSocket;
  sender: RemoteInfo;
  data: Buffer;
}

export interface Arrivals {
  connection(client: Socket, port: Port): void;
  datagram(datagram: Datagram): void;
}

export function belongsToServer({ hostPort, guestPort }: Port): boolean {
  return hostPort === guestPort;
}

/** Some ports of the host, which are taken and let go together. */
export class Listeners {
  readonly #bound = new Map<Port, { close(): void }>();

  constructor(
    private readonly ports: Port[],
    private readonly arrivals: Arrivals,
  ) {}

  /** All or none. Waits up to `patienceMs` for those that are in use. */
  async take(patienceMs: number): Promise<void> {
    let obstacle: unknown;
    const tryAll = async (): Promise<boolean> => {
      for (const port of this.ports) {
        try {
          if (!this.#bound.has(port)) this.#bound.set(port, await this.#bind(port));
        } catch (cause) {
          obstacle = cannotPublish(port, cause);
          if (errnoOf(cause) !== "EADDRINUSE") throw obstacle;
          return false;
        }
      }
      return true;
    };
    await until({ ms: patienceMs, waitingFor: "the ports" }, tryAll).catch(() => {
      this.letGo();
      throw obstacle;
    });
  }

  /** The ports are free on return. Connections that were accepted live on. */
  letGo(): void {
    for (const listener of this.#bound.values()) listener.close();
    this.#bound.clear();
  }

  async #bind(port: Port): Promise<{ close(): void }> {
    const listener = port.protocol === "tcp" ? this.#listenTcp(port) : this.#listenUdp(port);
    // A later error is about one client, and must not cost the others their game.
    listener.on("error", () => {});
    await once(listener, "listening").catch((error: unknown) => {
      listener.close();
      throw error;
    });
    return listener;
  }

  #listenTcp(port: Port): ReturnType<typeof createServer> {
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    return createServer(options, (client) => {
      client.on("error", () => {});
      this.arrivals.connection(client, port);
    }).listen(port.hostPort, port.address);
  }

  #listenUdp(port: Port): UdpSocket {
    const socket: UdpSocket = createSocket("udp4", (data, sender) => {
      // Nothing can be sent back to port 0, and Node throws at the attempt.
      if (sender.port !== 0) this.arrivals.datagram({ port, socket, sender, data });
    });
    return socket.bind(port.hostPort, port.address);
  }
}
