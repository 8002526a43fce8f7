// Corrosion's payloads. A value that is undefined is left out of the JSON.
import type { Data } from "../../core/data/data.js";
import { agesOf } from "../../core/data/status.js";
import type { Instance } from "../../core/instances/instance.js";
import type { ProbeReport } from "../../host/prober.js";
import type { Telemetry } from "../../host/telemetry.js";
import { buildInfo } from "../../wire/build-info.js";
import { timestamp } from "../../wire/units.js";

const ARCHITECTURES: Record<string, string> = { x64: "x86_64", arm64: "aarch64" };

export function agentFacts(): { version: string; commit: string; uptime_seconds: number } {
  const { version, commit } = buildInfo();
  return { version, commit, uptime_seconds: Math.floor(process.uptime()) };
}

/** A panel knows no sleep. It is told whether the server's process is there, and `sleeping` says the rest. */
export function wireState({ state, current }: Instance): { state: string; sleeping?: true } {
  if (state !== "asleep" && state !== "paused") return { state };
  return { state: current ? "running" : "stopped", sleeping: true };
}

export function statusEvent(instance: Instance): object {
  const { exitCode, detail, state } = instance.record;
  const ended = state === "stopped" || state === "crashed";
  const event = { ...wireState(instance), exit_code: ended ? exitCode : undefined, detail: detail || undefined };
  return { timestamp: timestamp(), instance_id: instance.id, event };
}

function backupAges(data: Data, instance: Instance): object {
  const { lastAt, goodAt } = agesOf(data, instance);
  const age = (at: number | undefined): number | undefined => at && Math.max(0, Math.floor((Date.now() - at) / 1000));
  return { last_backup_age_seconds: age(lastAt), last_good_backup_age_seconds: age(goodAt) };
}

export async function heartbeat(telemetry: Telemetry, data: Data, probe: ProbeReport | undefined): Promise<object> {
  const instances = data.instances.all();
  const roots = Promise.all(instances.map(({ spec }) => (spec.root ? telemetry.space(spec.root) : undefined)));
  const [host, spaces] = await Promise.all([telemetry.sample(), roots]);
  const { uptime_seconds, ...build } = agentFacts();
  return {
    schema: 2,
    timestamp: timestamp(),
    agent: { ...build, os: "linux", arch: ARCHITECTURES[process.arch] ?? process.arch, uptime_seconds },
    host: {
      hostname: host.hostname,
      cpu_percent: host.cpuPercent,
      cpu_cores: host.cpuCores,
      mem_total_mb: host.memoryTotalMb,
      mem_used_mb: host.memoryUsedMb,
      uptime_seconds: host.uptimeSeconds,
      disks: host.disks.map(({ mount, totalMb, freeMb }) => ({ mount, total_mb: totalMb, free_mb: freeMb })),
    },
    instances: instances.map((instance, index) => ({
      id: instance.id,
      game: instance.spec.game,
      label: instance.spec.label || undefined,
      ...wireState(instance),
      uptime_seconds: instance.uptimeSeconds,
      root_disk_free_mb: spaces[index]?.freeMb,
      ...backupAges(data, instance),
    })),
    probe,
  };
}
