import { createSocket, type Socket } from "node:dgram";
import { KiB } from "../../wire/limits.js";
import { LOOPBACK } from "../../wire/network.js";
import type { Bounds } from "./bounds.js";
import type { Datagram } from "./listeners.js";

const MOST_UNSENT_BYTES = 256 * KiB;

interface Flow {
  upstream: Socket;
  expiry: NodeJS.Timeout;
}

/** A socket towards the server for each client, by which the server tells them apart and we route its replies. */
export class UdpFlows {
  /** The one that has been quiet for longest comes first. */
  readonly #flows = new Map<string, Flow>();

  constructor(private readonly bounds: Bounds) {}

  relay(datagram: Datagram): void {
    const { port, sender, data } = datagram;
    const key = `${port.address}:${port.hostPort} ${sender.address}:${sender.port}`;
    const flow = this.#flows.get(key) ?? this.#open(key, datagram);
    this.#flows.delete(key);
    this.#flows.set(key, flow);
    flow.expiry.refresh();
    send(flow.upstream, data, port.guestPort, LOOPBACK);
  }

  #open(key: string, { port, socket, sender }: Datagram): Flow {
    // Turning newcomers away instead would let one sweep by a scanner lock players out.
    const [quietest] = this.#flows.keys();
    if (quietest && this.#flows.size >= this.bounds.udpClients) this.#close(quietest);
    const upstream = createSocket("udp4", (reply, from) => {
      if (from.port === port.guestPort) send(socket, reply, sender.port, sender.address);
    });
    upstream.on("error", () => this.#flows.get(key)?.upstream === upstream && this.#close(key));
    return { upstream: upstream.bind(0, LOOPBACK), expiry: setTimeout(() => this.#close(key), this.bounds.udpQuietMs) };
  }

  #close(key: string): void {
    const flow = this.#flows.get(key);
    this.#flows.delete(key);
    clearTimeout(flow?.expiry);
    flow?.upstream.close();
  }
}

/** A datagram that cannot be sent is lost, as it might be anywhere on its way. */
function send(socket: Socket, data: Buffer, port: number, address: string): void {
  if (socket.getSendQueueSize() < MOST_UNSENT_BYTES) socket.send(data, port, address, () => {});
}
