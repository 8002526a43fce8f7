// One caller's view of the fleet: what it may do, and which host each of its calls goes to.

import { missingRight } from "../../core/authority/policy.js";
import { noSuchSandbox } from "../../core/registry.js";
import type { Action } from "../../wire/actions.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { PASSIVE_HEADER } from "../../wire/poll.js";
import { scopedGreeting } from "../../wire/rights.js";
import type { Client, Services } from "../../wire/services.js";
import { DEFAULT_TEAM, ROLES, type Role } from "../../wire/teams.js";
import { greetingOf } from "../broker/switchboard.js";
import type { Hub } from "../parts.js";
import { findHost, HOST_COLUMNS, type Host, type HostAddress, landlordsOf } from "../store/hosts.js";
import type { FleetScope } from "../store/tokens.js";
import { type Located, located, lookUp, PLACING, withHosts } from "../store/workloads.js";

const AT_ONCE = 64;
const LIST_MS = 10_000;

export interface Caller {
  team: string;
  role: Role;
  /** It narrows the role. */
  scope?: FleetScope | undefined;
  /** From the header `Hostler-Host`, or empty. */
  host: string;
  /** What its preview URLs begin with. */
  previewOrigin: string;
}

export class Call {
  readonly team: string;

  constructor(
    readonly hub: Hub,
    readonly caller: Caller,
  ) {
    this.team = caller.team;
  }

  get runsTheHub(): boolean {
    return this.team === DEFAULT_TEAM && this.caller.role === "admin";
  }

  /** `what` is the subject of a sentence. */
  require(needed: Role, action: Action, what: string): void {
    const refusal = this.caller.scope && missingRight(action, this.caller.scope.can);
    if (refusal) throw refusal;
    if (ROLES.indexOf(this.caller.role) >= ROLES.indexOf(needed)) return;
    throw new HostlerError("forbidden", `${what} needs the role ${needed}, and this token has ${this.caller.role}`);
  }

  sees({ host, id }: { host: string; id: string }): boolean {
    return this.caller.scope?.only.some((each) => each.host === host && each.id === id) ?? true;
  }

  /** It carries the scope, which the host then enforces as it would for a token of its own. */
  greetingFor(host: HostAddress): string {
    const { scope } = this.caller;
    const team = greetingOf(host, this.team);
    if (!scope) return team;
    return scopedGreeting(team, {
      can: scope.can,
      only: scope.only.flatMap((each) => (each.host === host.id ? each.id : [])),
    });
  }

  on<Key extends keyof Services>(host: HostAddress, service: Key): Client<Services[Key]> {
    const headers = this.caller.role === "viewer" ? { [PASSIVE_HEADER]: "1" } : {};
    return this.hub.switchboard.client(host, this.team, service, headers, this.greetingFor(host));
  }

  /** The host that the caller has named, among those that take its sandboxes. */
  async pinned(): Promise<Host | undefined> {
    return this.caller.host ? findHost(this.hub.database, this.caller.host, landlordsOf(this.team)) : undefined;
  }

  async find(reference: string): Promise<Located | undefined> {
    const pinned = await this.pinned();
    const all = (await lookUp(this.hub.database, this.team, reference)).filter((each) => this.sees(each));
    const [first, second] = all.filter(({ host }) => !pinned || host === pinned.id);
    if (first?.kind !== "instance" || second?.id !== first.id) return first;
    throw onSeveralHosts(reference, all);
  }

  async locate(reference: string): Promise<Located> {
    const found = await this.find(reference);
    if (found) return found;
    throw noSuchSandbox(reference);
  }

  /** One of the team's own: the one that is named, else the one with that instance, else the only one. */
  async ownHost(instance = ""): Promise<HostAddress> {
    const { database } = this.hub;
    if (this.caller.host) return findHost(database, this.caller.host, [this.team]);
    const found = await this.find(instance);
    if (found?.kind === "instance") return found.on;
    const [only, other] = await database
      .selectFrom("hosts")
      .select(HOST_COLUMNS)
      .where("team", "=", this.team)
      .limit(2)
      .execute();
    if (only && !other) return only;
    if (instance) throw new HostlerError("not_found", `there is no instance "${instance}"; see "hostler ls"`);
    if (!only) throw new HostlerError("not_found", `the team "${this.team}" has no host; add one with "hostler join"`);
    throw new HostlerError(
      "invalid_request",
      'this is about one host; choose it with HOSTLER_HOST, from "hostler host ls"',
    );
  }

  /** Asks many hosts. One that is away, or slow, is answered for by `otherwise`. */
  async gather<T>(
    hosts: HostAddress[],
    ask: (host: HostAddress, options: { signal: AbortSignal }) => Promise<T[]>,
    otherwise: (host: HostAddress) => T[] = () => [],
  ): Promise<T[]> {
    const pinned = await this.pinned();
    const distinct = [...new Map(hosts.map((host) => [host.id, host])).values()].filter(
      ({ id }) => !pinned || id === pinned.id,
    );
    const [waiting, answers] = [distinct.entries(), [] as T[][]];
    const work = async (): Promise<void> => {
      for (const [index, host] of waiting) {
        answers[index] = await ask(host, { signal: AbortSignal.timeout(LIST_MS) }).catch((error: unknown) => {
          if (!hasCode(error, "agent_unreachable", "timeout"))
            this.hub.log.warn({ err: error, host: host.id }, "a host failed to list");
          return otherwise(host);
        });
      }
    };
    await Promise.all(Array.from({ length: AT_ONCE }, work));
    return answers.flat();
  }

  /** As `gather`, of the hosts that have such workloads of the team. The index stands in for those that are away. */
  async list<T>(
    kind: Located["kind"],
    ask: (host: HostAddress, options: { signal: AbortSignal }) => Promise<T[]>,
    recalled: (row: Located, detail: string) => T,
  ): Promise<T[]> {
    const query = withHosts(this.hub.database).where("workloads.team", "=", this.team).where("kind", "=", kind);
    const rows = (await query.orderBy("indexed_at").execute()).map(located).filter((row) => this.sees(row));
    const byHost = new Map<string, Located[]>();
    for (const row of rows) if (row.status !== PLACING) byHost.get(row.host)?.push(row) ?? byHost.set(row.host, [row]);
    return this.gather(
      rows.map(({ on }) => on),
      ask,
      ({ id, name }) =>
        (byHost.get(id) ?? []).map((row) => recalled(row, `as last reported; the host "${name}" does not answer`)),
    );
  }
}

export type Context = { signal: AbortSignal };

/** Undefined if the host is away. */
export function unlessAway(error: unknown): undefined {
  if (!hasCode(error, "agent_unreachable", "host_draining") || error.details.restarting) throw error;
  return undefined;
}

export function onSeveralHosts(name: string, found: { on: HostAddress }[]): HostlerError {
  const hosts = found.map(({ on }) => on.name).join(", ");
  return new HostlerError("invalid_request", `"${name}" is on several hosts (${hosts}); choose one with HOSTLER_HOST`);
}
