// HostService, as far as it is about the hub itself.
import { scopedEvent } from "../../core/authority/scope.js";
import type { Api } from "../../http/rpc.js";
import { buildInfo } from "../../wire/build-info.js";
import { HostlerError } from "../../wire/errors.js";
import { SCOPED, type Scope, scopeIn } from "../../wire/rights.js";
import { DEFAULT_TEAM, ROLES, requireTeamName } from "../../wire/teams.js";
import { watch } from "../events.js";
import { findHost, landlordsOf } from "../store/hosts.js";
import { createToken, deleteToken, listTokens, scopeOf, type Token } from "../store/tokens.js";
import { Call } from "./call.js";

const JOIN_SECONDS = 3600;
const MOST_LABEL = 200;

export function hostCalls(call: Call): Api["host"] {
  const { hub } = call;
  const { database } = hub;
  const visibleTokens = (): ReturnType<typeof listTokens> =>
    listTokens(database, call.runsTheHub ? undefined : call.team);
  const stored = async ({ only, can }: Scope, team: string): Promise<string> => {
    const asTeam = new Call(hub, { ...call.caller, team });
    const found = await Promise.all(only.map((reference) => asTeam.locate(reference)));
    return JSON.stringify({ can, only: found.map(({ host, id }) => ({ host, id })) });
  };
  const local = (): never => {
    throw new HostlerError("forbidden", "that is only for callers on a host's own socket; unset HOSTLER_URL there");
  };
  return {
    ...{ diagnose: local, prepare: local, shutdown: local, setMembership: local, listKept: local, discardKept: local },
    getInfo: async (request, context) => {
      if (call.caller.host) return call.on(await call.ownHost(), "host").getInfo(request, context);
      const usable = database
        .selectFrom("hosts")
        .where("team", "in", landlordsOf(call.team))
        .where("state", "=", "online");
      const rows = await usable.select("drivers").distinct().execute();
      return { ...buildInfo(), drivers: [...new Set(rows.flatMap(({ drivers }) => drivers.match(/\S+/g) ?? []))] };
    },
    watchEvents: async function* (_request, { signal }) {
      const pinned = await call.pinned();
      for await (const { at, ...event } of watch(hub, call.team, signal)) {
        const shown = call.caller.scope
          ? scopedEvent(event, call.sees({ host: event.host, id: event.subject }))
          : event;
        if (shown && (!pinned || [pinned.id, ""].includes(event.host))) yield { ...shown, atMs: BigInt(at) };
      }
    },
    createToken: async (request) => {
      const scope = scopeIn(request);
      const role: Token["role"] | undefined = scope
        ? SCOPED
        : [...ROLES, "join" as const].find((each) => each === (request.role || "admin"));
      if (!role) throw new HostlerError("invalid_request", `the role must be one of ${ROLES.join(", ")}`);
      if (request.replaces && role !== "join")
        throw new HostlerError("invalid_request", "only a join token can replace a host");
      if (request.label.length > MOST_LABEL || /\p{Cc}/u.test(request.label))
        throw new HostlerError("invalid_request", `a label is one line of at most ${MOST_LABEL} characters`);
      const lost = request.replaces
        ? await findHost(database, request.replaces, call.runsTheHub ? undefined : [call.team])
        : undefined;
      if (lost && request.team && request.team !== lost.team)
        throw new HostlerError(
          "invalid_request",
          `a replacement joins its lost host's team, "${lost.team}"; leave the team out`,
        );
      const team = lost?.team ?? requireTeamName(request.team || call.team);
      if (team !== call.team && !call.runsTheHub)
        throw new HostlerError("forbidden", `only an admin of the team "${DEFAULT_TEAM}" makes tokens for another`);
      const seconds = request.expiresInSec || (role === "join" ? JOIN_SECONDS : 0);
      const terms = {
        label: request.label,
        team,
        role,
        scope: scope ? await stored(scope, team) : "",
        replaces: lost?.id ?? "",
        expires_at: seconds ? Date.now() + 1000 * seconds : null,
      };
      return { token: await createToken(database, terms, hub.pin) };
    },
    listTokens: async () => ({
      tokens: (await visibleTokens()).map((token) => ({
        id: token.id,
        label: token.label,
        team: token.team,
        role: token.role,
        only: scopeOf(token)?.only.map(({ id }) => id),
        can: scopeOf(token)?.can,
        createdAtMs: BigInt(token.created_at),
        expiresAtMs: token.expires_at === null ? undefined : BigInt(token.expires_at),
      })),
    }),
    revokeToken: async ({ id }) => {
      const token = (await visibleTokens()).find((each) => each.id === id);
      if (token && (await deleteToken(database, token.hash))) return {};
      throw new HostlerError("not_found", 'there is no token with that id; see "hostler token ls"');
    },
  };
}
