import type { Visitors } from "../../core/instances/doorway.js";
import type { Admission } from "../../core/network.js";
import type { Port } from "../../wire/network.js";
import type { Activity } from "./activity.js";
import type { Bounds } from "./bounds.js";
import { Knocker } from "./knocker.js";
import { type Arrivals, belongsToServer, Listeners } from "./listeners.js";
import type { Stance } from "./protocol.js";
import { TcpRelay } from "./tcp-relay.js";
import { UdpRelay } from "./udp-relay.js";

/** A doorway as its doorman sees it. Its sockets last as long as the process does. */
export class Door {
  #admission: Admission | undefined;
  #lastHeard = performance.now();
  readonly #serverPorts: Port[];
  readonly #ours: Listeners;
  readonly #borrowed: Listeners;
  readonly #tcp: TcpRelay;
  readonly #udp: UdpRelay;
  readonly #knocker: Knocker;

  constructor(
    ports: Port[],
    private readonly bounds: Bounds,
    knock: () => void,
  ) {
    const activity: Activity = {
      heard: () => {
        this.#lastHeard = performance.now();
      },
      waiting: () => this.#knocker.arrived(),
    };
    this.#tcp = new TcpRelay(bounds, activity);
    this.#udp = new UdpRelay(bounds, activity);
    this.#knocker = new Knocker(bounds.knockMs, () => this.#udp.isHolding || this.#tcp.isHolding, knock);
    const arrivals: Arrivals = {
      connection: (client, port) => this.#tcp.accept(client, port),
      datagram: (datagram) => this.#udp.accept(datagram),
    };
    const relayed = ports.filter((port) => !belongsToServer(port));
    this.#serverPorts = ports.filter(belongsToServer);
    this.#ours = new Listeners(relayed, arrivals);
    this.#borrowed = new Listeners(this.#serverPorts, arrivals);
  }

  get hasStance(): boolean {
    return this.#admission !== undefined;
  }

  /** One at a time. If the server's ports cannot be had, it is left holding as if it had made way. */
  async adopt({ admission, madeWay }: Stance): Promise<void> {
    const borrows = admission === "holding" && !madeWay;
    // First, or what was held would be delivered to ourselves.
    if (!borrows) this.#borrowed.letGo();
    if (admission !== this.#admission) this.#admit(admission);
    await this.#ours.take(0);
    if (borrows) await this.#borrowed.take(this.bounds.bindMs);
  }

  visitors(): Visitors {
    const quietMs = Math.round(performance.now() - this.#lastHeard);
    return { connections: this.#tcp.count(this.#serverPorts), quietMs };
  }

  #admit(admission: Admission): void {
    this.#admission = admission;
    this.#knocker.stop();
    // A server that was slow to start has not been idle all that time.
    if (admission === "open") this.#lastHeard = performance.now();
    this.#tcp.admit(admission);
    this.#udp.admit(admission);
    if (admission === "holding" && this.#udp.isHolding) this.#knocker.arrived();
  }
}
