import type * as pb from "../wire/gen/hostler/v1/fleet_pb.js";
import { dateOf, wholeNumber } from "./convert.js";
import type { Rpc } from "./rpc.js";
import type { Abortable } from "./types/common.js";

const PAGE_SIZE = 1000;

export interface HostInfo {
  /** Its licence. */
  id: string;
  name: string;
  team: string;
  /** `offline` said that it was leaving; `missing` has missed its window. */
  state: "joining" | "online" | "offline" | "missing";
  draining: boolean;
  lastSeenAt?: Date | undefined;
  version: string;
  drivers: string[];
  remoteAccess: string;
  sandboxes: number;
  instances: number;
  /** Changes that wait for a signature. */
  held: number;
  /** The alerts that stand. */
  problems: string[];
  cpus?: number | undefined;
  cpuPercent?: number | undefined;
  memoryBytes?: number | undefined;
  memoryUsedBytes?: number | undefined;
  diskBytes?: number | undefined;
  diskFreeBytes?: number | undefined;
  /** 0 leaves it to the host. */
  pollSeconds: number;
  updateWindow: string;
  hasEscrow: boolean;
}

export type HostChanges = Partial<Pick<HostInfo, "draining" | "name" | "pollSeconds" | "updateWindow">>;

/** A sandbox or an instance, as its host last reported it. */
export interface WorkloadInfo {
  id: string;
  kind: "sandbox" | "instance";
  name: string;
  host: string;
  hostName: string;
  hostState: HostInfo["state"];
  status: string;
  driver: string;
  image: string;
  createdAt: Date;
}

export interface AlertInfo {
  id: string;
  type: string;
  state: "firing" | "resolved";
  host: string;
  hostName: string;
  subject: string;
  text: string;
  at: Date;
}

/** Of sandboxes in any state, by their limits. In a quota, 0 is no limit. */
export interface Resources {
  sandboxes: number;
  cpus: number;
  memoryMb: number;
}

export interface TeamInfo {
  name: string;
  quota: Resources;
  used: Resources;
}

export interface InboundProbe {
  timestamp: string;
  direction: "inbound";
  results: { name: string; host: string; port: number; ok: boolean; latency_ms?: number; error?: string }[];
}

function hostOf({ $typeName, $unknown, lastSeenAtMs, reportJson, ...plain }: pb.Host): HostInfo {
  const fields = Object.entries(plain).map(([name, value]) => [
    name,
    typeof value === "bigint" ? Number(value) : value,
  ]);
  return { ...Object.fromEntries(fields), lastSeenAt: lastSeenAtMs ? dateOf(lastSeenAtMs) : undefined };
}

function teamOf({ name, quota, used }: pb.Team): TeamInfo {
  const plain = ({ sandboxes = 0, cpus = 0, memoryMb = 0 }: Partial<Resources> = {}): Resources => ({
    sandboxes,
    cpus,
    memoryMb,
  });
  return { name, quota: plain(quota), used: plain(used) };
}

/** What only a hub has. Wherever a host is named, its id or its name will do. */
export class Fleet {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  async hosts({ signal }: Abortable = {}): Promise<HostInfo[]> {
    const hosts: HostInfo[] = [];
    let pageToken = "";
    do {
      const page = await this.rpc.fleet.listHosts({ pageSize: PAGE_SIZE, pageToken }, { signal });
      hosts.push(...page.hosts.map(hostOf));
      pageToken = page.nextPageToken;
    } while (pageToken);
    return hosts;
  }

  async host(host: string, { signal }: Abortable = {}): Promise<HostInfo> {
    return hostOf(await this.rpc.fleet.getHost({ host }, { signal }));
  }

  async update(host: string, { signal, pollSeconds, ...changes }: HostChanges & Abortable): Promise<HostInfo> {
    return hostOf(
      await this.rpc.fleet.updateHost(
        { host, ...changes, pollSeconds: wholeNumber("pollSeconds", pollSeconds) },
        { signal },
      ),
    );
  }

  /** Cuts it off at once, and forgets its desired state and its escrow. Its workloads keep running. */
  async remove(host: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.fleet.removeHost({ host }, { signal });
  }

  /** Whether the hub can connect to those TCP ports of the host's own address. */
  async probe(host: string, ports: number[], { signal }: Abortable = {}): Promise<InboundProbe> {
    return JSON.parse((await this.rpc.fleet.probeHost({ host, ports }, { signal })).json);
  }

  /** It asks no host, and reads a page at a time, so it suits a fleet of any size. */
  async *workloads({ host, signal }: Abortable & { host?: string } = {}): AsyncGenerator<WorkloadInfo, void> {
    let pageToken = "";
    do {
      const page = await this.rpc.fleet.listWorkloads({ host, pageSize: PAGE_SIZE, pageToken }, { signal });
      for (const { $typeName, $unknown, createdAtMs, ...plain } of page.workloads)
        yield { ...plain, createdAt: dateOf(createdAtMs) } as WorkloadInfo;
      pageToken = page.nextPageToken;
    } while (pageToken);
  }

  /** The last that was applied to the host, and whether it has yet to take that. */
  async desiredState(
    host: string,
    { signal }: Abortable = {},
  ): Promise<{ text: string; pending: boolean; problem: string }> {
    const { text, pending, problem } = await this.rpc.fleet.getDesiredState({ host }, { signal });
    return { text, pending, problem };
  }

  /** The newest first. */
  async alerts({ host, count, signal }: Abortable & { host?: string; count?: number } = {}): Promise<AlertInfo[]> {
    const { alerts } = await this.rpc.fleet.listAlerts({ host, count }, { signal });
    return alerts.map(({ $typeName, $unknown, atMs, ...plain }) => ({ ...plain, at: dateOf(atMs) }) as AlertInfo);
  }

  async teams({ signal }: Abortable = {}): Promise<TeamInfo[]> {
    return (await this.rpc.fleet.listTeams({}, { signal })).teams.map(teamOf);
  }

  /** Makes the team if need be. What is left out stays as it is. */
  async setQuota(name: string, { signal, ...quota }: Partial<Resources> & Abortable): Promise<TeamInfo> {
    return teamOf(await this.rpc.fleet.setTeam({ name, ...quota }, { signal }));
  }
}
