// Lets the host forward our workloads' packets, and no others that it did not forward before.
// `net.ipv4.ip_forward` is left alone: a change of it resets other settings of every interface, and a Docker that
// starts later and finds it on does not set its DROP policy.
import { readNetworkOption, setNetworkOption } from "../../linux/interfaces.js";
import type { Host } from "./host.js";

/** Begins the name of every router's interface on the host. */
export const HOST_SIDE_PREFIX = "hostler-";

export interface ForwardingParts {
  host: Host;
  /** Our own interface on the host. */
  ownLink: string;
  /** Told the indexes of the interfaces that we have opened, before any of them forwards. */
  onChange(opened: number[]): void;
}

export class HostForwarding {
  #opened: number[];
  #released = false;

  /** `inherited` are the interfaces that a router before this one left open. */
  constructor(
    private readonly parts: ForwardingParts,
    inherited: number[],
  ) {
    this.#opened = inherited;
    parts.onChange(inherited);
  }

  /** Call it whenever an interface appears, or somebody changes a forwarding setting. */
  update(): void {
    if (this.#released) return;
    const { host, ownLink } = this.parts;
    host.visit(() => {
      setNetworkOption(optionOf(ownLink), 1);
      // Whoever turned forwarding on for the whole host wants it for their own packets too.
      if (forwardsEverywhere()) return this.#setOpened([]);
      const others = host.interfaces.links().filter(({ name }) => name !== "lo" && !name.startsWith(HOST_SIDE_PREFIX));
      const closed = others.filter(({ name }) => readNetworkOption(optionOf(name)) === 0);
      const ours = others.filter((link) => closed.includes(link) || this.#opened.includes(link.index));
      this.#setOpened(ours.map(({ index }) => index));
      for (const { name } of closed) setNetworkOption(optionOf(name), 1);
    });
  }

  /** Puts the interfaces back as they were, for good. */
  release(): void {
    this.#released = true;
    const { host } = this.parts;
    host.visit(() => {
      if (forwardsEverywhere()) return;
      for (const { index, name } of host.interfaces.links())
        if (this.#opened.includes(index)) setNetworkOption(optionOf(name), 0);
    });
    this.#setOpened([]);
  }

  #setOpened(indexes: number[]): void {
    if (indexes.join() === this.#opened.join()) return;
    this.#opened = indexes;
    this.parts.onChange(indexes);
  }
}

function forwardsEverywhere(): boolean {
  return readNetworkOption("ipv4/ip_forward") !== 0;
}

function optionOf(link: string): string {
  return `ipv4/conf/${link}/forwarding`;
}
