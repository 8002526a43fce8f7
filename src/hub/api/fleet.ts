import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { Prober } from "../../host/prober.js";
import { parseWindow } from "../../update/settings.js";
import { HostlerError, invalid } from "../../wire/errors.js";
import type * as pb from "../../wire/gen/hostler/v1/fleet_pb.js";
import { requireName } from "../../wire/names.js";
import { requirePort } from "../../wire/network.js";
import { optionalBigInt } from "../../wire/numbers.js";
import { DEFAULT_TEAM, requireTeamName } from "../../wire/teams.js";
import type { Alert } from "../alerts.js";
import type { Summary } from "../polls.js";
import { documentOf, findHost, HOST_COLUMNS, type Host, landlordsOf, removeHost } from "../store/hosts.js";
import { ensureTeam, type Resources, usageOf } from "../store/teams.js";
import { PLACING, withHosts } from "../store/workloads.js";
import type { Call } from "./call.js";
import { planAtHub } from "./desired-state.js";

const PAGE = { usual: 100, most: 1000 };
const MOST_PROBED_PORTS = 16;
const MOST_QUOTA = 2 ** 31 - 1;

function sizeOf(asked: number): number {
  return Math.min(asked || PAGE.usual, PAGE.most);
}

export function fleetCalls(call: Call): ServiceImpl<typeof pb.FleetService> {
  const { hub, team } = call;
  const { database, switchboard } = hub;
  const managed = (reference: string): Promise<Host> =>
    findHost(database, reference, call.runsTheHub ? undefined : [team]);
  const describeTeam = async ({
    name,
    ...quota
  }: Resources & { name: string }): Promise<MessageInitShape<typeof pb.TeamSchema>> => {
    const shown = ({ sandboxes, cpus, memory_mb }: Resources): object => ({
      sandboxes,
      cpus,
      memoryMb: Math.min(Math.floor(memory_mb), MOST_QUOTA),
    });
    return { name, quota: shown(quota), used: shown(await usageOf(database, name)) };
  };

  return {
    getCaller: () => ({ team, role: call.caller.role, fleet: true }),
    listHosts: async ({ pageSize, pageToken }) => {
      const page = database
        .selectFrom("hosts")
        .select(HOST_COLUMNS)
        .where("id", ">", pageToken)
        .orderBy("id")
        .limit(sizeOf(pageSize));
      const hosts = await (call.runsTheHub ? page : page.where("team", "=", team)).execute();
      return { hosts: hosts.map((host) => describeHost(host, team)), nextPageToken: hosts[sizeOf(pageSize) - 1]?.id };
    },
    getHost: async (request) => {
      const host = await managed(request.host);
      return {
        ...describeHost(host, team),
        reportJson: host.team === team ? await documentOf(database, host.id, "report") : "",
      };
    },
    updateHost: async ({ host: reference, draining, name, pollSeconds, updateWindow }) => {
      const host = await managed(reference);
      if (name !== undefined) requireName("host name", name);
      if ((pollSeconds ?? 0) > 86_400) throw invalid("a host must poll at least once a day");
      if (updateWindow && !parseWindow(updateWindow)) throw invalid('the update window must be like "02:00-05:00"');
      const namesake = name && (await findHost(database, name, [host.team]).catch(() => undefined));
      if (namesake && namesake.id !== host.id)
        throw new HostlerError("conflict", `another host is called "${name}"; use another name`);
      const changes = {
        ...{ name: name ?? host.name, poll_seconds: pollSeconds, update_window: updateWindow },
        draining: draining === undefined ? undefined : Number(draining),
      };
      await database.updateTable("hosts").set(changes).where("id", "=", host.id).execute();
      if (pollSeconds !== undefined || updateWindow !== undefined) await switchboard.nudge(host);
      return describeHost(await managed(host.id), team);
    },
    removeHost: async ({ host }) => {
      await removeHost(database, (await managed(host)).id);
      await hub.refreshUsers();
      return {};
    },
    probeHost: async ({ host, ports }) => {
      if (ports.length === 0 || ports.length > MOST_PROBED_PORTS)
        throw invalid(`give from 1 to ${MOST_PROBED_PORTS} ports`);
      const address = await hub.addressOf((await findHost(database, host, [team])).id);
      const report = await new Prober(
        ports.map((port) => ({ name: `${port}/tcp`, host: address, port: requirePort(port) })),
      ).run();
      return { json: JSON.stringify({ ...report, direction: "inbound" }) };
    },
    listWorkloads: async ({ host, pageSize, pageToken }) => {
      const [afterHost = "", afterId = ""] = pageToken.split(/\/(.*)/s);
      const page = withHosts(database)
        .where("workloads.team", "=", team)
        .where(({ eb, refTuple, tuple }) => eb(refTuple("host", "workloads.id"), ">", tuple(afterHost, afterId)))
        .where("status", "<>", PLACING)
        .orderBy("host")
        .orderBy("workloads.id")
        .limit(sizeOf(pageSize));
      const only = host && (await findHost(database, host, landlordsOf(team)));
      const rows = await (only ? page.where("host", "=", only.id) : page).execute();
      const last = rows[sizeOf(pageSize) - 1];
      return {
        workloads: rows.map(({ host_name: hostName, host_state: hostState, created_at, ...row }) => ({
          ...row,
          hostName,
          hostState,
          createdAtMs: BigInt(created_at),
        })),
        nextPageToken: last && `${last.host}/${last.id}`,
      };
    },
    getDesiredState: async (request) => {
      const { id, desired_revision, taken_revision, desired_problem } = await findHost(database, request.host, [team]);
      const pending = desired_revision > 0 && desired_revision !== taken_revision;
      const text = await documentOf(database, id, "desired");
      return { text, plan: planAtHub(text), pending, problem: pending ? "" : desired_problem };
    },
    listAlerts: async ({ host, count }) => {
      const newest = database
        .selectFrom("alerts")
        .selectAll()
        .where("team", "=", team)
        .orderBy("at", "desc")
        .limit(sizeOf(count));
      const alerts = await (host ? newest.where("host", "=", (await managed(host)).id) : newest).execute();
      return { alerts: alerts.map(describeAlert) };
    },
    listTeams: async () => {
      const all = database.selectFrom("teams").selectAll().orderBy("name");
      const teams = await (call.runsTheHub ? all : all.where("name", "=", team)).execute();
      return { teams: await Promise.all(teams.map(describeTeam)) };
    },
    setTeam: async ({ name, sandboxes, cpus, memoryMb: memory_mb }) => {
      if (!call.runsTheHub)
        throw new HostlerError("forbidden", `only an admin of the team "${DEFAULT_TEAM}" sets quotas`);
      if (![sandboxes, cpus, memory_mb].every((value = 0) => value >= 0 && value <= MOST_QUOTA))
        throw invalid(`a quota is from 0 to ${MOST_QUOTA}`);
      await ensureTeam(database, requireTeamName(name));
      const change = database.updateTable("teams").set({ name, sandboxes, cpus, memory_mb }).where("name", "=", name);
      return describeTeam(await change.returningAll().executeTakeFirstOrThrow());
    },
  };
}

/** Another team's problems would name its instances. */
function describeHost(host: Host, viewer: string): MessageInitShape<typeof pb.HostSchema> {
  const { id, name, team, state, sandboxes, instances } = host;
  const { memoryBytes, memoryUsedBytes, diskBytes, diskFreeBytes, ...summary } = JSON.parse(host.summary) as Summary;
  return {
    ...{ id, name, team, state, sandboxes, instances, ...summary, draining: host.draining === 1 },
    ...{
      lastSeenAtMs: BigInt(host.seen_at),
      drivers: host.drivers.match(/\S+/g) ?? [],
      remoteAccess: host.remote_access,
    },
    ...{ memoryBytes: optionalBigInt(memoryBytes), memoryUsedBytes: optionalBigInt(memoryUsedBytes) },
    ...{ diskBytes: optionalBigInt(diskBytes), diskFreeBytes: optionalBigInt(diskFreeBytes) },
    ...{ pollSeconds: host.poll_seconds, updateWindow: host.update_window, hasEscrow: host.escrow_digest !== "" },
    problems: team === viewer ? JSON.parse(host.problems) : [],
  };
}

function describeAlert({ host_name: hostName, at, ...alert }: Alert): MessageInitShape<typeof pb.AlertSchema> {
  return { ...alert, hostName, atMs: BigInt(Math.floor(at)) };
}
