// The way in for a hub. Its calls arrive in pipes over the broker, and are HTTP like any others.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { HUB, type Remote } from "../../core/authority/principal.js";
import { TeamView } from "../../core/teams.js";
import { type Dial, forwardRequest, forwardUpgrade, type Router } from "../../http/forward.js";
import { HttpFront } from "../../http/front.js";
import { isProxied } from "../../http/port-paths.js";
import { type Api, rpcServer } from "../../http/rpc.js";
import { BY_NAME, PASSIVE_HEADER, PREVIEWS } from "../../wire/poll.js";
import { parseGreeting } from "../../wire/rights.js";
import { SERVICES } from "../../wire/services.js";
import { apiOf } from "./api.js";
import type { Door } from "./door.js";
import { previewRouter, proxyRouter, toGuest } from "./proxy/routers.js";
import { confined } from "./teams.js";

const MOST_TEAMS_KEPT = 256;

export class HubFront {
  readonly #front: HttpFront;
  readonly #greetings = new WeakMap<object, string>();
  readonly #teams = new Map<string, { api: Api; proxy: Router }>();

  constructor(private readonly parts: Omit<Door, "caller">) {
    const { core } = parts;
    const [rpc, previews] = [rpcServer(SERVICES, core.log), previewRouter(core)];
    // A preview that the owner made is not the hub's to show, unless the hub may go inside that sandbox anyway.
    const dialFor = ({ socket }: Pick<IncomingMessage, "socket">): Dial =>
      toGuest(core, { ...HUB, scope: parseGreeting(this.#greetings.get(socket) ?? "").scope });
    const routerFor = (request: Pick<IncomingMessage, "url" | "socket">): Router | undefined => {
      const greeting = this.#greetings.get(request.socket) ?? PREVIEWS;
      if (greeting === PREVIEWS) return previews;
      if (request.url?.startsWith(`${BY_NAME}/`)) {
        request.url = request.url.slice(BY_NAME.length);
        return (named) => ({ ...this.#for(greeting).proxy(named), prefix: "" });
      }
      return isProxied(request) ? this.#for(greeting).proxy : undefined;
    };
    this.#front = new HttpFront(
      core.budget,
      (request, response) => {
        const router = routerFor(request);
        if (router)
          void forwardRequest(dialFor(request), router, request as IncomingMessage, response as ServerResponse);
        else
          rpc(
            this.#for(this.#greetings.get(request.socket) ?? "", PASSIVE_HEADER in request.headers).api,
            request,
            response,
          );
      },
      (request, socket) => {
        const router = routerFor(request);
        if (router) void forwardUpgrade(dialFor(request), router, request, socket);
        return router !== undefined;
      },
    );
  }

  readonly accept = (pipe: Duplex, greeting: string): void => {
    this.#greetings.set(pipe, greeting);
    this.#front.accept(pipe);
  };

  close(): Promise<void> {
    return this.#front.close();
  }

  #for(greeting: string, passive = false): { api: Api; proxy: Router } {
    const key = `${passive} ${greeting}`;
    const known = this.#teams.get(key);
    if (known) return known;
    if (this.#teams.size >= MOST_TEAMS_KEPT) this.#teams.clear();
    const caller: Remote = { ...HUB, ...parseGreeting(greeting), passive };
    const door = { ...this.parts, caller };
    const view = new TeamView(door.core, door.caller);
    const made = { api: confined(apiOf(door), view), proxy: proxyRouter(door, (reference) => view.idOf(reference)) };
    this.#teams.set(key, made);
    return made;
  }
}
