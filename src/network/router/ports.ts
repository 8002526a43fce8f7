import { HostlerError } from "../../wire/errors.js";
import { formatPort, type Port } from "../../wire/network.js";
import type { Failure, LinkState } from "../protocol.js";
import type { Host, Reservation } from "./host.js";
import type { Rules } from "./rules.js";

export type Withdraw = () => Promise<void>;

export interface Publisher {
  /** Takes over the reservation, also if it fails. */
  publish(reservation: Reservation, target: number): Promise<Withdraw>;
}

export interface PortParts {
  host: Host;
  rules: Rules;
  publisherFor(port: Port): Publisher;
}

/** The published ports of one workload. */
export class Ports {
  readonly #published = new Map<string, { port: Port; by: Publisher; withdraw: Withdraw }>();

  constructor(
    private readonly address: number,
    private readonly parts: PortParts,
  ) {}

  /** Also moves those that another publisher now has to serve. One that fails does not hold up the others. */
  async set(wanted: Port[]): Promise<LinkState> {
    const keys = new Set(wanted.map(formatPort));
    for (const [key, { port, by, withdraw }] of this.#published) {
      if (keys.has(key) && by === this.parts.publisherFor(port)) continue;
      this.#published.delete(key);
      if (!this.#leadsTo(port)) this.parts.rules.setPublished(this.address, port, false);
      await withdraw();
    }
    const [ports, failures]: [Port[], Failure[]] = [[], []];
    for (const port of wanted) {
      const settled = await this.#publish(port).catch((thrown: unknown) => {
        const { code, message } = HostlerError.from(thrown);
        failures.push({ code, message });
        return port;
      });
      ports.push(settled);
    }
    return { ports, failures };
  }

  async #publish(wanted: Port): Promise<Port> {
    if (this.#published.has(formatPort(wanted))) return wanted;
    const reservation = await this.parts.host.reserve(wanted);
    const { port } = reservation;
    const by = this.parts.publisherFor(port);
    this.#published.set(formatPort(port), { port, by, withdraw: await by.publish(reservation, this.address) });
    this.parts.rules.setPublished(this.address, port, true);
    return port;
  }

  #leadsTo({ guestPort, protocol }: Port): boolean {
    return [...this.#published.values()].some(({ port }) => port.guestPort === guestPort && port.protocol === protocol);
  }
}
