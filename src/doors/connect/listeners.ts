import { readFileSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { createServer, type Server } from "node:net";
import { createServer as createTlsServer, type TLSSocket } from "node:tls";
import type { Principal } from "../../core/authority/principal.js";
import { budgetOf } from "../../core/memory-budget.js";

import { forwardRequest, forwardUpgrade } from "../../http/forward.js";

import { type Exchange, HttpFront } from "../../http/front.js";
import { isProxied } from "../../http/port-paths.js";
import { bearerToken, rpcServer, turnAway } from "../../http/rpc.js";
import type { Upgrader } from "../../http/upgrades.js";
import { listenUnix } from "../../linux/socket-path.js";
import { cannotListen, listenTcp } from "../../linux/tcp-listener.js";
import { formatAddress } from "../../wire/address.js";
import { SERVICES } from "../../wire/services.js";
import { apiOf } from "./api.js";
import type { Door, Listener } from "./door.js";
import { serveMonitor } from "./monitoring.js";
import { proxyRouter, toGuest } from "./proxy/routers.js";

const NEEDS_TOKEN = "this listener needs a bearer token from `hostler token create`, or a client certificate";

export interface TcpSettings {
  host: string;
  port: number;
  /** Paths of PEM files. With `clientCa`, a certificate that it signed stands for a token. */
  tls?: { cert: string; key: string; clientCa?: string | undefined } | undefined;
}

/** Another door on the same listener. It is asked first, authenticates its own callers, and says what it has taken. */
export interface SideDoor {
  serve(...exchange: Exchange): boolean;
  upgrade: Upgrader;
}

export const TCP_CALLER: Principal = { is: "remote", door: "tcp" };

type Parts = Omit<Door, "caller">;

function frontFor(door: Door, side: SideDoor | undefined, admits: (request: Exchange[0]) => boolean): HttpFront {
  const [rpc, api, proxy] = [rpcServer(SERVICES, door.core.log), apiOf(door), proxyRouter(door)];
  return new HttpFront(
    budgetOf(door.core),
    (request, response) => {
      if (side?.serve(request, response) || serveMonitor(door, () => admits(request), request, response)) return;
      if (!admits(request)) turnAway(NEEDS_TOKEN, request, response);
      else if (!isProxied(request)) rpc(api, request, response);
      else
        void forwardRequest(
          toGuest(door.core, door.caller),
          proxy,
          request as IncomingMessage,
          response as ServerResponse,
        );
    },
    (request, socket) => {
      if (side?.upgrade(request, socket)) return true;
      const taken = isProxied(request) && admits(request);
      if (taken) void forwardUpgrade(toGuest(door.core, door.caller), proxy, request, socket);
      return taken;
    },
  );
}

/** The socket's mode is its authentication. */
export async function listenLocally(parts: Parts, path: string): Promise<Listener> {
  const front = frontFor({ ...parts, caller: { is: "owner", door: "socket" } }, undefined, () => true);
  const server = createServer(front.accept);
  const refuse = await listenUnix(server, path);
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  return { address: path, refuse, close: () => front.close() };
}

export async function listenOnTcp(parts: Parts, { host, port, tls }: TcpSettings, side: SideDoor): Promise<Listener> {
  const front = frontFor({ ...parts, caller: TCP_CALLER }, side, (request) => {
    const [{ headers, socket }, token] = [request, bearerToken(request)];
    if (!token || !parts.agent.tokens.accepts(token))
      return tls?.clientCa !== undefined && (socket as TLSSocket).authorized;
    // The proxy would pass it on to the sandbox.
    delete headers.authorization;
    return true;
  });
  let server: Server;
  let bound: number;
  try {
    server = tls ? createTlsServer(tlsOptions(tls), front.accept) : createServer({ noDelay: true }, front.accept);
    bound = await listenTcp(server, { host, port });
  } catch (cause) {
    await front.close();
    throw cannotListen({ host, port }, cause, "check [agent] listen and the tls_ settings");
  }
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  return { address: formatAddress({ host, port: bound }), refuse: () => server.close(), close: () => front.close() };
}

function tlsOptions({
  cert,
  key,
  clientCa,
}: NonNullable<TcpSettings["tls"]>): Parameters<typeof createTlsServer>[0] & object {
  return {
    cert: readFileSync(cert),
    key: readFileSync(key),
    ca: clientCa === undefined ? undefined : readFileSync(clientCa),
    requestCert: clientCa !== undefined,
    // A client without a certificate may still have a token.
    rejectUnauthorized: false,
    ALPNProtocols: ["h2", "http/1.1"],
    noDelay: true,
  };
}
