import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { type AddressInfo, createServer, type Server } from "node:net";
import { createServer as createTlsServer, type TLSSocket } from "node:tls";
import { forwardRequest, forwardUpgrade } from "../../http/forward.js";
import { type Exchange, HttpFront } from "../../http/front.js";
import { bearerToken, rpcServer, turnAway } from "../../http/rpc.js";
import { listenUnix } from "../../linux/socket-path.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { SERVICES } from "../../wire/services.js";
import { apiOf } from "./api.js";
import type { Door } from "./door.js";
import { serveMonitor } from "./monitoring.js";
import { isProxied, proxyRouter, toGuest } from "./proxy/routers.js";

const NEEDS_TOKEN = "this listener needs a bearer token from `hostler token create`, or a client certificate";

export interface Listener {
  address: string;
  /** Takes no new connections. Those that are open are served until `close`. */
  refuse(): void;
  close(): Promise<void>;
}

export interface TcpSettings {
  host: string;
  port: number;
  /** Paths of PEM files. With `clientCa`, a certificate that it signed stands for a token. */
  tls?: { cert: string; key: string; clientCa?: string | undefined } | undefined;
}

type Parts = Omit<Door, "caller">;

function frontFor(door: Door, admits: (request: Exchange[0]) => boolean): HttpFront {
  const [rpc, api, proxy] = [rpcServer(SERVICES, door.core.log), apiOf(door), proxyRouter(door)];
  return new HttpFront(
    (request, response) => {
      if (serveMonitor(door, () => admits(request), request, response)) return;
      if (!admits(request)) turnAway(NEEDS_TOKEN, request, response);
      else if (!isProxied(request)) rpc(api, request, response);
      else void forwardRequest(toGuest(door.core), proxy, request as IncomingMessage, response as ServerResponse);
    },
    (request, socket) => {
      const taken = isProxied(request) && admits(request);
      if (taken) void forwardUpgrade(toGuest(door.core), proxy, request, socket);
      return taken;
    },
  );
}

/** The socket's mode is its authentication. */
export async function listenLocally(parts: Parts, path: string): Promise<Listener> {
  const front = frontFor({ ...parts, caller: { door: "socket", local: true } }, () => true);
  const server = createServer(front.accept);
  const refuse = await listenUnix(server, path);
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  return { address: path, refuse, close: () => front.close() };
}

export async function listenOnTcp(parts: Parts, { host, port, tls }: TcpSettings): Promise<Listener> {
  const front = frontFor({ ...parts, caller: { door: "tcp", local: false } }, (request) => {
    const [{ headers, socket }, token] = [request, bearerToken(request)];
    if (!token || !parts.agent.tokens.accepts(token))
      return tls?.clientCa !== undefined && (socket as TLSSocket).authorized;
    // The proxy would pass it on to the sandbox.
    delete headers.authorization;
    return true;
  });
  let server: Server;
  try {
    server = tls ? createTlsServer(tlsOptions(tls), front.accept) : createServer({ noDelay: true }, front.accept);
    await once(server.listen(port, host), "listening");
  } catch (cause) {
    await front.close();
    const message = `cannot listen on ${host}:${port} (${messageOf(cause)}); check [agent] listen and the tls_ settings`;
    throw new HostlerError("invalid_request", message, { cause });
  }
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  const address = `${host.includes(":") ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
  return { address, refuse: () => server.close(), close: () => front.close() };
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
