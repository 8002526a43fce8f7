import { readFileSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { createServer, type Server } from "node:net";
import { createServer as createTlsServer, type TLSSocket } from "node:tls";
import type { Principal, Remote } from "../../core/authority/principal.js";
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

export const TCP_CALLER: Remote = { is: "remote", door: "tcp" };

type Parts = Omit<Door, "caller">;

/** `identify` gives nothing for a stranger. Most callers are the door's own, whose handlers are made once. */
function frontFor(
  door: Door,
  side: SideDoor | undefined,
  identify: (request: Exchange[0]) => Principal | undefined,
): HttpFront {
  const { core } = door;
  const rpc = rpcServer(SERVICES, core.log);
  const api = apiOf(door);
  const proxyFor = (caller: Principal) => [toGuest(core, caller), proxyRouter({ ...door, caller })] as const;
  return new HttpFront(
    door.core.budget,
    (request, response) => {
      const seesHost = (): boolean => {
        const caller = identify(request);
        return caller !== undefined && core.authority.allows(caller, "inspect-host");
      };
      if (side?.serve(request, response) || serveMonitor(door, seesHost, request, response)) return;
      const caller = identify(request);
      if (!caller) turnAway(NEEDS_TOKEN, request, response);
      else if (!isProxied(request)) rpc(caller === door.caller ? api : apiOf({ ...door, caller }), request, response);
      else void forwardRequest(...proxyFor(caller), request as IncomingMessage, response as ServerResponse);
    },
    (request, socket) => {
      if (side?.upgrade(request, socket)) return true;
      const caller = isProxied(request) ? identify(request) : undefined;
      if (caller) void forwardUpgrade(...proxyFor(caller), request, socket);
      return caller !== undefined;
    },
  );
}

/** The socket's mode is its authentication. */
export async function listenLocally(parts: Parts, path: string): Promise<Listener> {
  const caller: Principal = { is: "owner", door: "socket" };
  const front = frontFor({ ...parts, caller }, undefined, () => caller);
  const server = createServer(front.accept);
  const refuse = await listenUnix(server, path);
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  return { address: path, refuse, close: () => front.close() };
}

export async function listenOnTcp(parts: Parts, { host, port, tls }: TcpSettings, side: SideDoor): Promise<Listener> {
  const front = frontFor({ ...parts, caller: TCP_CALLER }, side, (request) => {
    const [{ headers, socket }, token] = [request, bearerToken(request)];
    const known = token && parts.agent.tokens.find(token);
    if (!known) return tls?.clientCa !== undefined && (socket as TLSSocket).authorized ? TCP_CALLER : undefined;
    // The proxy would pass it on to the sandbox.
    delete headers.authorization;
    return known.scope ? { ...TCP_CALLER, scope: known.scope } : TCP_CALLER;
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
