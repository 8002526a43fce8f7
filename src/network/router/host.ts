import { closeSync } from "node:fs";
import { Interfaces } from "../../linux/interfaces.js";
import { O_CLOEXEC } from "../../linux/libc.js";
import { inNetwork, openOwnNetwork } from "../../linux/network-namespace.js";
import { AF_INET, occupyPort, SOCK_DGRAM, SOCK_STREAM, socket } from "../../linux/sockets.js";
import { parseAddress } from "../../wire/ipv4.js";
import type { Port } from "../../wire/network.js";
import { cannotPublish } from "../cannot-publish.js";

/** A port of the host that is ours for as long as `fd` is open. */
export interface Reservation {
  port: Port;
  fd: number;
}

/**
 * The host's network, for a router whose main thread has left it. Without privilege there is no way back, but the
 * thread pool stays behind. So make this before leaving, once the pool has started.
 */
export class Host {
  readonly interfaces = new Interfaces();
  readonly namespace = openOwnNetwork();

  socket(family: number, type: number): Promise<number> {
    return socket.async(family, type | O_CLOEXEC, 0);
  }

  /** Needs privilege. */
  visit<T>(work: () => T): T {
    return inNetwork(this.namespace, work);
  }

  async reserve(port: Port): Promise<Reservation> {
    const stream = port.protocol === "tcp";
    const fd = await this.socket(AF_INET, stream ? SOCK_STREAM : SOCK_DGRAM);
    try {
      return {
        fd,
        port: { ...port, hostPort: occupyPort(fd, parseAddress(port.address) ?? 0, port.hostPort, stream) },
      };
    } catch (cause) {
      closeSync(fd);
      throw cannotPublish(port, cause);
    }
  }
}
