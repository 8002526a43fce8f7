import type { HostlerError } from "../wire/errors.js";
import type { AllowList, Port } from "../wire/network.js";
import type { Check, Nic } from "./driver.js";

/** What becomes of packets for a workload. Held ones are delivered when it is open again. */
export type Admission = "open" | "holding" | "refusing";

export interface LinkRules {
  /** Absent for the whole internet. */
  allow?: AllowList | undefined;
  ports: Port[];
  admission: Admission;
}

/** Both only ever change when there is traffic. */
export interface Traffic {
  bytes: number;
  /** Packets of connections that were made to it from outside. */
  visits: number;
}

export interface LinkListener {
  /** Packets are being held. It is repeated each second while they are. */
  knocked(): void;
  refused(target: string): void;
  /** A router has started, so a machine that could not be plugged in may now be. */
  routerStarted(): void;
}

/** One workload's place on the network. It outlasts the machines that are plugged into it, and the agent. */
export interface Link {
  /** What to store, to have the same address later. */
  readonly slot: number;
  /** Known once it has been plugged or governed. */
  readonly addresses: { address: number; gateway: number } | undefined;
  /** Its address, if the host can reach that. */
  readonly hostIp: string;
  /** What does not work at the moment, and why. */
  readonly warnings: string[];
  readonly isHolding: boolean;
  listener: LinkListener | undefined;
  /** Safe to repeat. */
  plug(nic: Nic): Promise<void>;
  /** Returns the ports, with those that were left open picked. A new port that cannot be had is an error. */
  govern(changes: Partial<LinkRules>): Promise<Port[]>;
  /** Frees the address and the ports. */
  close(): Promise<void>;
}

export interface Networks {
  /** Why no workload can have a network on this host, if none can. */
  obstacle(): HostlerError | undefined;
  probe(): Promise<Check[]>;
  /** A link with a free address, that publishes nothing. */
  open(allow?: AllowList): Link;
  /** Call once, first. Whatever else an earlier agent left is removed. The links come in the same order. */
  restore(saved: (LinkRules & { slot: number })[]): { links: Link[]; done: Promise<void> };
  /** By slot. */
  traffic(): Promise<Map<number, Traffic>>;
  /**
   * Leads a fixed port of every link's gateway to the Unix socket at `path`, and returns that place. Call it after
   * `restore`. It holds for as long as this agent lives.
   */
  relayApi(path: string): Promise<{ host: string; port: number }>;
  /** The links go on working. */
  close(): Promise<void>;
}
