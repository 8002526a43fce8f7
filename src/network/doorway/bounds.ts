import { KiB, limits } from "../../wire/limits.js";

/** How much one doorman keeps, and for how long. */
export const BOUNDS = {
  connections: 4096,
  udpClients: 1024,
  heldConnections: 256,
  heldDatagrams: 2048,
  heldBytes: limits.heldBytes,
  /** Of a held connection. The rest waits in the kernel. */
  readAheadBytes: 16 * KiB,
  heldMs: 5 * 60_000,
  knockMs: 1000,
  /** A server may say that it is ready a moment before it listens. */
  connectMs: 5000,
  /** For a port that the server has only just let go. */
  bindMs: 2000,
  /** Of silence, on a connection that one side has ended. */
  halfClosedMs: 30_000,
  udpQuietMs: 2 * 60_000,
};

export type Bounds = typeof BOUNDS;
