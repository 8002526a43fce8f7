import type { Port } from "../../wire/network.js";
import type { Admission } from "../network.js";

export interface Visitors {
  /** TCP connections that are open in both directions. */
  connections: number;
  /** Since a player last sent anything, or since the doorway opened. Server-list queries do not count. */
  quietMs: number;
}

/**
 * The published ports of a server that runs in the host's own network. Each `hostPort` leads to its `guestPort` on
 * 127.0.0.1. Where the two are the same the server has the port itself, and the doorway takes it only while holding.
 */
export interface Doorway {
  readonly ports: Port[];
  /** When this resolves, every port has been taken or let go. A port that cannot be had is an error. */
  admit(admission: Admission): Promise<void>;
  /** Lets go of the ports that the server is to take itself, and goes on holding what has arrived. */
  makeWay(): Promise<void>;
  visitors(): Promise<Visitors>;
  /** Frees the ports, and leaves no process. */
  close(): Promise<void>;
  /** Leaves it working, for a later agent. */
  release(): void;
}

export interface Doorways {
  /**
   * Finds the one that an earlier agent left for `id`, if it has these ports, or else starts one in its place.
   * `knocked` is called each second for as long as something is held.
   */
  open(id: string, ports: Port[], admission: Admission, knocked: () => void): Promise<Doorway>;
  /** Closes the one that an earlier agent left for `id`, if any. */
  closeLeft(id: string): Promise<void>;
}
