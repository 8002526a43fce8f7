// The hub's door: finds out who is calling, and hands the request to the API, the port proxy, E2B's door or the console.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { serveConsole } from "../../http/console.js";
import { type Dial, forwardRequest, forwardUpgrade } from "../../http/forward.js";
import { type Exchange, HttpFront } from "../../http/front.js";
import { isProxied } from "../../http/port-paths.js";
import { bearerToken, rpcServer, turnAway } from "../../http/rpc.js";
import { HostlerError } from "../../wire/errors.js";
import { JoinService } from "../../wire/gen/hostler/v1/fleet_pb.js";
import { HUB_SERVICES } from "../../wire/methods.js";
import { SCOPED } from "../../wire/rights.js";
import { DEFAULT_TEAM } from "../../wire/teams.js";
import { hubApi } from "../api/api.js";
import { Call, type Caller } from "../api/call.js";
import { joinCalls } from "../api/join.js";
import type { Hub } from "../parts.js";
import { setting } from "../store/database.js";
import { findToken, scopeOf, type Token } from "../store/tokens.js";
import { hubE2b } from "./e2b.js";
import { proxyRoute, toSandbox } from "./ports.js";
import type { Sessions } from "./sessions.js";

const NEEDS_TOKEN = 'this hub needs a token from "hostler token create"; this one is missing, expired or revoked';
const NEEDS_JOIN_TOKEN = 'joining needs a token from "hostler token create --join"; this one is wrong, used or expired';
const PLAIN = { "content-type": "text/plain; charset=utf-8", "cache-control": "no-store" };

export interface FrontParts {
  hub: Hub;
  sessions: Sessions;
  consoleFolder: string;
  /** PEM. Empty with the operator's certificate. */
  authority: string;
  e2bDomain: string | undefined;
  previewOrigin(request: Exchange[0]): string;
}

/** With `isOwners`, everybody who gets in is an admin of the team that runs the hub. */
export function hubFront(
  { hub, sessions, consoleFolder, authority, e2bDomain, previewOrigin }: FrontParts,
  isOwners: boolean,
): HttpFront {
  const [rpc, joining] = [rpcServer(HUB_SERVICES, hub.log), rpcServer({ join: JoinService }, hub.log)];
  const e2b = isOwners ? undefined : hubE2b(hub, e2bDomain);
  const tokenOf = async (request: Exchange[0]): Promise<Token | undefined> => {
    const token = bearerToken(request);
    // The proxy would pass it on to the sandbox.
    delete request.headers.authorization;
    return token ? findToken(hub.database, token) : undefined;
  };
  const callOf = async (request: Exchange[0], open: Duplex | Exchange[1]): Promise<Call | undefined> => {
    const token = isOwners ? undefined : await tokenOf(request);
    const { team = DEFAULT_TEAM, role = "admin" } = token ?? {};
    if (role === "join" || !(token || isOwners) || request.socket.destroyed) return undefined;
    if (token) sessions.add(token.hash, open);
    const caller: Caller = {
      team,
      role: role === SCOPED ? "member" : role,
      scope: token && scopeOf(token),
      host: `${request.headers["hostler-host"] ?? ""}`,
      previewOrigin: previewOrigin(request),
    };
    return new Call(hub, caller);
  };
  const dialFor =
    (request: Exchange[0], open: Duplex | Exchange[1]): Dial =>
    async (...args) => {
      const call = await callOf(request, open);
      if (!call) throw new HostlerError("unauthenticated", NEEDS_TOKEN);
      return toSandbox(call)(...args);
    };

  const serve = async (...exchange: Exchange): Promise<void> => {
    const [request, response] = exchange as [IncomingMessage, ServerResponse];
    const { url = "" } = request;
    if (e2b?.serve(request, response)) return;
    if (isProxied(request)) return forwardRequest(dialFor(request, response), proxyRoute, request, response);
    if (serveConsole(consoleFolder, request, response)) return;
    if (url === "/ca.pem" && authority) return void response.writeHead(200, PLAIN).end(authority);
    if (/^\/healthz?$/.test(url)) {
      const isWell = hub.switchboard.isConnected && (await setting(hub.database, "schema").then(Boolean, () => false));
      return void response.writeHead(isWell ? 200 : 503, PLAIN).end(isWell ? "ok\n" : "not ok\n");
    }
    if (url.startsWith(`/${JoinService.typeName}/`)) {
      const token = await tokenOf(request);
      return token?.role === "join"
        ? joining({ join: joinCalls(hub, token) }, ...exchange)
        : turnAway(NEEDS_JOIN_TOKEN, ...exchange);
    }
    const call = await callOf(request, response);
    return call ? rpc(hubApi(call), ...exchange) : turnAway(NEEDS_TOKEN, ...exchange);
  };

  return new HttpFront(
    hub.budget,
    (request, response) => {
      serve(request, response).catch((err: unknown) => {
        hub.log.warn({ err }, "could not serve a request");
        if (response.headersSent) return void response.destroy();
        const failure = { code: "unavailable", message: "the hub cannot reach its database; try again in a moment" };
        (response as ServerResponse)
          .writeHead(503, { "content-type": "application/json" })
          .end(JSON.stringify(failure));
      });
    },
    (request, socket) => {
      if (e2b?.upgrade(request, socket)) return true;
      if (!isProxied(request)) return false;
      void forwardUpgrade(dialFor(request, socket), proxyRoute, request, socket);
      return true;
    },
  );
}
