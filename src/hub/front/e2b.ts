// Stands the E2B door before the hub's API.

import type { Api, PortTarget } from "../../doors/e2b/backend.js";
import { E2bDoor } from "../../doors/e2b/door.js";
import { forwardRequest, forwardUpgrade, type Router } from "../../http/forward.js";
import { inProcess } from "../../http/in-process.js";
import { BY_NAME } from "../../wire/poll.js";
import { SCOPED } from "../../wire/rights.js";
import type { Role } from "../../wire/teams.js";
import { hubApi } from "../api/api.js";
import { Call } from "../api/call.js";
import type { Hub } from "../parts.js";
import { findToken } from "../store/tokens.js";
import { newestSandboxes, sandboxById } from "../store/workloads.js";
import { toAdmitted } from "./ports.js";

export function hubE2b(hub: Hub, domain: string | undefined): E2bDoor {
  const { database, log } = hub;
  const [secret, dial] = [Buffer.from(hub.secret.derive("e2b tokens"), "hex"), toAdmitted(hub)];
  const apiFor = (team: string, role: Role, host = ""): Api =>
    inProcess(hubApi(new Call(hub, { team, role, host, previewOrigin: "" })));
  const routeTo =
    ({ id, port }: PortTarget): Router =>
    ({ url = "/" }) => ({ id, port, prefix: "", path: `${BY_NAME}/proxy/${id}/${port}${url}` });

  return new E2bDoor({
    forKey: async (key) => {
      const token = await findToken(database, key);
      if (!token || token.role === "join" || token.role === SCOPED) return undefined;
      return { api: apiFor(token.team, token.role), mayEnter: token.role !== "viewer" };
    },
    forSandbox: async (id) => {
      const sandbox = await sandboxById(database, id);
      return sandbox && apiFor(sandbox.team, "member", sandbox.host);
    },
    secret: () => secret,
    candidates: async (most) =>
      (await newestSandboxes(database, most)).map(({ host, id, created_at }) => ({
        host,
        id,
        createdAtMs: BigInt(Math.floor(created_at)),
      })),
    forward: (target, request, response) => forwardRequest(dial, routeTo(target), request, response),
    forwardUpgrade: (target, request, socket) => forwardUpgrade(dial, routeTo(target), request, socket),
    domain,
    log,
  });
}
