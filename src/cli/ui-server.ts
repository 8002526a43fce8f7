// `hostler ui`: serves the console, and passes its calls to the agent's socket for whoever has this run's token.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer, request as httpRequest, type IncomingMessage, type ServerResponse } from "node:http";
import { type AddressInfo, isIP } from "node:net";
import { hostname } from "node:os";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import { create, toBinary } from "@bufbuild/protobuf";
import { serveConsole } from "../http/console.js";
import { defaultHome, isServiceHome } from "../linux/home.js";
import { cannotListen, listenTcp } from "../linux/tcp-listener.js";
import { LocalAgent } from "../sdk/local-agent.js";
import { type Address, formatAddress } from "../wire/address.js";
import { UNARY_TYPE } from "../wire/envelopes.js";
import { errnoOf, HostlerError } from "../wire/errors.js";
import { GetCallerResponseSchema } from "../wire/gen/hostler/v1/fleet_pb.js";
import { isSameSecret } from "../wire/same-secret.js";
import { DEFAULT_TEAM } from "../wire/teams.js";

/** A port that stays the same keeps the browser's drafts, which belong to an origin. */
const USUAL: Address = { host: "127.0.0.1", port: 7780 };
/** Nothing else is passed on. The socket also serves sandboxes' own pages, which must never get this origin. */
const CALL = /^\/hostler\.v1\.\w+\/\w+$/;
const GET_CALLER = "/hostler.v1.FleetService/GetCaller";
const OWNER = { team: DEFAULT_TEAM, role: "admin", fleet: false };
const PASSED_HEADERS = ["content-type", "content-length", "connect-protocol-version", "connect-timeout-ms"];
/** Longer than browsers keep an idle connection, so that we never close one just as a call is sent on it. */
const KEEP_ALIVE_MS = 360_000;

export interface Ui {
  link: string;
  isLoopback: boolean;
  close(): void;
}

export async function startUi(address: Address | undefined): Promise<Ui> {
  const home = defaultHome();
  (await new LocalAgent(home, true).connect()).destroy();
  // An agent that left for want of work is started again. A service that has stopped was meant to.
  const agent = new LocalAgent(home, !isServiceHome(home));
  const { host, port } = address ?? USUAL;
  const token = randomBytes(32).toString("base64url");
  const folder = fileURLToPath(new URL("console", import.meta.url));
  const names = ["localhost", hostname(), host].map((name) => name.toLowerCase());

  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (request, response) => {
    const { method, url = "", headers } = request;
    if (!isForUs(request, names))
      refuse(response, 403, "permission_denied", 'use the address in the link that "hostler ui" printed');
    else if (serveConsole(folder, request, response)) return;
    else if (method !== "POST" || !CALL.test(url)) refuse(response, 404, "not_found", "there is nothing at this path");
    else if (!isSameSecret(headers.authorization, `Bearer ${token}`))
      refuse(response, 401, "unauthenticated", 'this is not the token of the link that "hostler ui" last printed');
    else if (url === GET_CALLER) answerCaller(request, response);
    else void passOn(agent, request, response);
  });

  const listen = (on: number): Promise<number> => listenTcp(server, { host, port: on });
  await listen(port)
    .catch((error: unknown) => (!address && errnoOf(error) === "EADDRINUSE" ? listen(0) : Promise.reject(error)))
    .catch((cause: unknown) => {
      throw cannotListen({ host, port }, cause, "give another address with --listen");
    });
  const bound = server.address() as AddressInfo;
  const reachable = ["0.0.0.0", "::"].includes(bound.address) ? USUAL.host : host;
  return {
    link: `http://${formatAddress({ host: reachable, port: bound.port })}/#token=${token}`,
    isLoopback: /^127\.|^::1$/.test(bound.address),
    close: () => server.close().closeAllConnections(),
  };
}

/** A stranger's name can be made to lead here, but a bare address cannot be theirs. Any port will do, for tunnels. */
function isForUs({ headers: { host = "", origin } }: IncomingMessage, names: string[]): boolean {
  const [, bracketed, plain = ""] = /^(?:\[(.+)\]|([^:]+))(?::\d+)?$/.exec(host.toLowerCase()) ?? [];
  const isOurs = isIP(bracketed ?? plain) !== 0 || names.includes(plain);
  return isOurs && (origin === undefined || origin === `http://${host}`);
}

function refuse(response: ServerResponse, status: number, code: string, message: string): void {
  response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify({ code, message }));
}

function answerCaller({ headers }: IncomingMessage, response: ServerResponse): void {
  const binary = headers["content-type"] === UNARY_TYPE;
  response
    .writeHead(200, { "content-type": binary ? UNARY_TYPE : "application/json" })
    .end(binary ? toBinary(GetCallerResponseSchema, create(GetCallerResponseSchema, OWNER)) : JSON.stringify(OWNER));
}

async function passOn(agent: LocalAgent, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const headers = Object.fromEntries(Object.entries(request.headers).filter(([name]) => PASSED_HEADERS.includes(name)));
  try {
    const socket = await agent.connect();
    if (response.destroyed) return void socket.destroy();
    response.once("close", () => socket.destroy());
    const call = httpRequest({ method: "POST", path: request.url, headers, createConnection: () => socket });
    request.pipe(call.on("error", () => request.resume()));
    const [answer] = (await once(call, "response")) as [IncomingMessage];
    response.writeHead(answer.statusCode ?? 502, { "content-type": answer.headers["content-type"] ?? "text/plain" });
    await pipeline(answer, response);
  } catch (error) {
    const message = error instanceof HostlerError ? error.message : "the agent went away during the call; try again";
    if (response.headersSent) response.destroy();
    else refuse(response, 503, "unavailable", message);
  }
}
