// Stands the E2B door before this agent's own API.
import { randomBytes } from "node:crypto";
import { factOf } from "../core/facts.js";
import { apiOf } from "../doors/connect/api.js";
import type { Door } from "../doors/connect/door.js";
import { TCP_CALLER } from "../doors/connect/listeners.js";
import { toGuest } from "../doors/connect/proxy/routers.js";
import type { PortTarget } from "../doors/e2b/backend.js";
import { E2bDoor } from "../doors/e2b/door.js";
import { forwardRequest, forwardUpgrade, type Router } from "../http/forward.js";
import { inProcess } from "../http/in-process.js";
import type { Config } from "./config.js";

/** Its callers are those of the TCP listener, and may do the same. */
export function wireE2b(parts: Omit<Door, "caller">, { e2b }: Config): E2bDoor {
  const { core, agent } = parts;
  const door = { ...parts, caller: TCP_CALLER };
  const api = inProcess(apiOf(door));
  const routeTo =
    ({ id, port }: PortTarget): Router =>
    ({ url = "/" }) => ({ id, port, prefix: "", path: url });

  let secret: Buffer | undefined;
  const loadSecret = (): Buffer => {
    const fact = factOf<{ secret: string }>(core.store, "e2b");
    const kept = fact.get();
    if (kept) return Buffer.from(kept.secret, "hex");
    const made = randomBytes(32);
    fact.put({ secret: made.toString("hex") });
    core.store.sync();
    return made;
  };

  return new E2bDoor({
    forKey: async (key) => {
      // This door hands out tokens for all of a sandbox, which no scope could narrow.
      const token = agent.tokens.find(key);
      return token && !token.scope ? { api, mayEnter: core.authority.allows(TCP_CALLER, "change-host") } : undefined;
    },
    forSandbox: async (id) => (core.registry.find(core.registry.idOf(id))?.record.kind === "sandbox" ? api : undefined),
    secret: () => {
      secret ??= loadSecret();
      return secret;
    },
    candidates: async (most) =>
      core.registry
        .sandboxes()
        .sort((a, b) => b.activity.lastAt - a.activity.lastAt)
        .slice(0, most)
        .map(({ id, record }) => ({ host: "", id, createdAtMs: BigInt(record.createdAt) })),
    forward: (target, request, response) =>
      forwardRequest(toGuest(core, TCP_CALLER), routeTo(target), request, response),
    forwardUpgrade: (target, request, socket) =>
      forwardUpgrade(toGuest(core, TCP_CALLER), routeTo(target), request, socket),
    domain: e2b.domain,
    log: core.log,
  });
}
