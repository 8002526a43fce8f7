import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";
import type { Address } from "../wire/address.js";
import { HostlerError, messageOf } from "../wire/errors.js";

/** Gives the port, which for port 0 is a free one. */
export async function listenTcp(server: Server, { host, port }: Address): Promise<number> {
  await once(server.listen(port, host), "listening");
  return (server.address() as AddressInfo).port;
}

/** For a port that is only worth keeping: if it cannot be had, a free one will do. */
export function listenPreferably(server: Server, { host, port }: Address): Promise<number> {
  return listenTcp(server, { host, port }).catch(() => listenTcp(server, { host, port: 0 }));
}

export function cannotListen({ host, port }: Address, cause: unknown, advice: string): HostlerError {
  return new HostlerError("invalid_request", `cannot listen on ${host}:${port} (${messageOf(cause)}); ${advice}`, {
    cause,
  });
}
