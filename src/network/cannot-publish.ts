import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import type { Port } from "../wire/network.js";

/** Why a port of the host could not be bound. */
export function cannotPublish({ address, hostPort, protocol }: Port, cause: unknown): HostlerError {
  const port = `the host's ${protocol.toUpperCase()} port ${address}:${hostPort}`;
  const errno = errnoOf(cause);
  if (errno === "EADDRINUSE") {
    return new HostlerError("conflict", `${port} is already in use; stop what uses it, or publish on another`, {
      cause,
    });
  }
  const reasons: Record<string, string> = {
    EACCES: "only root may take it; use a port from 1024 up",
    EADDRNOTAVAIL: "the host does not have that address; use one of its own, or 0.0.0.0 for all",
  };
  return new HostlerError("invalid_request", `cannot publish on ${port}: ${reasons[errno ?? ""] ?? messageOf(cause)}`);
}
