import { connect, type Socket } from "node:net";
import type { Admission } from "../../core/network.js";
import { LOOPBACK, type Port } from "../../wire/network.js";
import type { Activity } from "./activity.js";
import type { Bounds } from "./bounds.js";
import { establishedConnections } from "./established.js";
import { HeldConnections } from "./held-connections.js";
import { belongsToServer } from "./listeners.js";
import { reset, splice } from "./splice.js";

const RETRY_MS = 100;

/** Owns every TCP connection of a doorway, from its arrival to its end. */
export class TcpRelay {
  #admission: Admission = "refusing";
  readonly #clients = new Map<Socket, Port>();
  readonly #upstreams = new Set<Socket>();
  readonly #held: HeldConnections;

  constructor(
    private readonly bounds: Bounds,
    private readonly activity: Activity,
  ) {
    this.#held = new HeldConnections(bounds);
  }

  get isHolding(): boolean {
    return !this.#held.isEmpty;
  }

  admit(admission: Admission): void {
    this.#admission = admission;
    if (admission === "holding") return;
    const retryUntil = performance.now() + this.bounds.connectMs;
    for (const [client, port] of this.#held.takeAll()) this.#route(client, port, retryUntil);
  }

  accept(client: Socket, port: Port): void {
    if (this.#admission === "refusing" || this.#clients.size >= this.bounds.connections) {
      reset(client);
      return;
    }
    this.#clients.set(client, port);
    client.once("close", () => this.#clients.delete(client));
    this.activity.heard();
    this.#route(client, port, 0);
  }

  /** Those open in both directions: ours, and those that `serverPorts` have without us. */
  count(serverPorts: Port[]): number {
    const relayed = [...this.#clients].filter(([client, port]) => !belongsToServer(port) && isTwoWay(client));
    // A connection that we pass on is in the kernel's table twice.
    const ours = new Set([...this.#upstreams].map(({ remotePort, localPort }) => `${remotePort} ${localPort}`));
    const direct = establishedConnections(serverPorts).filter(({ port, peerPort }) => !ours.has(`${port} ${peerPort}`));
    return relayed.length + direct.length;
  }

  #route(client: Socket, port: Port, retryUntil: number): void {
    if (client.destroyed) return;
    if (this.#admission === "open") this.#connect(client, port, retryUntil);
    else if (this.#admission === "holding") this.#hold(client, port);
    else reset(client);
  }

  #hold(client: Socket, port: Port): void {
    this.#held.add(client, port);
    this.activity.waiting();
  }

  #connect(client: Socket, port: Port, retryUntil: number): void {
    const upstream = connect({ host: LOOPBACK, port: port.guestPort, allowHalfOpen: true, noDelay: true });
    const deadline = setTimeout(() => upstream.destroy(), this.bounds.connectMs);
    const failed = (): void => {
      clearTimeout(deadline);
      if (performance.now() < retryUntil) setTimeout(() => this.#route(client, port, retryUntil), RETRY_MS);
      else reset(client);
    };
    this.#upstreams.add(upstream);
    upstream.on("error", () => {}).once("close", () => this.#upstreams.delete(upstream));
    upstream.once("close", failed).once("connect", () => {
      clearTimeout(deadline);
      upstream.off("close", failed);
      if (client.destroyed) return reset(upstream);
      splice(client, upstream, this.bounds.halfClosedMs);
      client.on("data", this.activity.heard);
    });
  }
}

function isTwoWay(socket: Socket): boolean {
  return socket.readable && socket.writable;
}
