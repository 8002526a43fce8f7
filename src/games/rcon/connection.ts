// What the two kinds of RCON have in common.
import { errnoOf, HostlerError } from "../../wire/errors.js";
import { formatBytes, MiB } from "../../wire/limits.js";
import { LOOPBACK } from "../../wire/network.js";

export const MOST_REPLY_BYTES = 16 * MiB;

/** A connection that has logged in. */
export interface Connection {
  /** False once it has closed, or when what it says next could be taken for another command's reply. */
  readonly usable: boolean;
  /** Writes the command at once. The signal is the only deadline. */
  run(command: string, signal: AbortSignal): Promise<string>;
  close(): void;
}

export interface Patience {
  loginMs: number;
  /** The silence that ends a reply which has no end mark. */
  quietMs: number;
  /** The silence after which an end mark that we asked for is taken not to be coming. */
  markMs: number;
}

export const PATIENCE: Patience = { loginMs: 10_000, quietMs: 500, markMs: 5000 };

/** Names only the system's code, since a foreign message or cause might hold the URL with the password. */
export function connectionLost(port: number, error?: unknown): HostlerError {
  const code = errnoOf(error);
  if (code === "ECONNREFUSED") {
    return new HostlerError(
      "sandbox_not_running",
      `nothing listens for RCON on ${LOOPBACK}:${port}; start the server or let it finish starting, and check that its RCON is on, with this port and a password`,
    );
  }
  return new HostlerError(
    "sandbox_unresponsive",
    `the server closed the RCON connection on port ${port}${code ? ` (${code})` : ""}; it may be stopping, or blocking ${LOOPBACK} for a few minutes: see its console`,
  );
}

export function wrongPassword(port: number): HostlerError {
  return new HostlerError(
    "unauthenticated",
    `the server refused the RCON password on port ${port}; configure the password that the server was started with`,
  );
}

export function otherProtocol(port: number, expected: string): HostlerError {
  return new HostlerError(
    "unsupported",
    `what listens on port ${port} does not speak ${expected}; check the instance's RCON port and kind`,
  );
}

export function replyTooLong(): HostlerError {
  return new HostlerError(
    "limit_exceeded",
    `the RCON reply is longer than ${formatBytes(MOST_REPLY_BYTES)}; use a command that prints less`,
  );
}
