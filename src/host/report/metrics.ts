// The report as metrics, in base units. An instance's label is `id`, since Prometheus has its own `instance`.
import type { MemoryBudget } from "../../wire/budget.js";
import type { HostReport } from "../../wire/report.js";
import { Exposition } from "./exposition.js";

function secondsOf(time: string | undefined): number {
  return Date.parse(time ?? "") / 1000;
}

function ratioOf(percent: number | undefined): number {
  return Math.round(100 * Number(percent)) / 10_000;
}

function addMachine(metrics: Exposition, { host, cpu, memory, disks, smart = [], sensors = [] }: HostReport): void {
  const machine = metrics.about();
  machine("host_uptime_seconds", "Time since the machine started.", host.uptimeSeconds);
  machine("cpu_cores", "Logical processors.", cpu.cores);
  machine("cpu_usage_ratio", "Share of all processors in use since the last look.", ratioOf(cpu.percent));
  machine("load1", "Load average over a minute.", cpu.load[0]);
  machine("memory_size_bytes", "Physical memory.", memory.totalBytes);
  machine("memory_used_bytes", "Memory that is not available to new work.", memory.usedBytes);
  for (const { mount, totalBytes, freeBytes } of disks) {
    const gauge = metrics.about({ mount });
    gauge("disk_size_bytes", "Size of a filesystem.", totalBytes);
    gauge("disk_free_bytes", "Space on it for ordinary users.", freeBytes);
  }
  for (const disk of smart) {
    const gauge = metrics.about({ device: disk.device });
    gauge("smart_asleep", "Whether the disk was asleep, and so not read.", disk.asleep);
    gauge("smart_read_timestamp_seconds", "When the disk was last read.", secondsOf(disk.readAt));
    gauge("smart_passed", "Whether the disk calls itself healthy.", disk.passed);
    gauge("smart_temperature_celsius", "The disk's temperature.", disk.celsius);
    gauge("smart_power_on_seconds", "Time that the disk has had power.", 3600 * Number(disk.powerOnHours));
    gauge("smart_reallocated_sectors", "Sectors that have been replaced.", disk.reallocatedSectors);
    gauge("smart_pending_sectors", "Sectors that wait to be replaced.", disk.pendingSectors);
    gauge("smart_media_errors", "Errors that could not be corrected.", disk.mediaErrors);
    gauge("smart_wear_ratio", "Share of its rated life that is used.", ratioOf(disk.wearPercent));
  }
  for (const { id, chip, label, unit, value } of sensors) {
    const gauge = metrics.about({ sensor: id, chip, label });
    if (unit === "celsius") gauge("sensor_temperature_celsius", "A temperature.", value);
    else gauge("sensor_fan_rpm", "A fan's speed.", value);
  }
}

function addEstate(metrics: Exposition, { sandboxes, instances, storage, backups }: HostReport): void {
  for (const [status, count] of Object.entries({ running: 0, ...sandboxes }))
    metrics.about({ status })("sandboxes", "Sandboxes with that status.", count);
  for (const { id, state, driver, uptimeSeconds, restarts, memoryBytes } of instances) {
    metrics.about({ id, state, driver })("instance_state", "An instance's present state, as a label.", 1);
    const gauge = metrics.about({ id });
    gauge("instance_up", "Whether it is running.", state === "running");
    gauge("instance_uptime_seconds", "Time since its run began.", uptimeSeconds);
    gauge("instance_restarts", "Restarts in a row after runs that did not last.", restarts);
    gauge("instance_memory_bytes", "Memory that it uses.", memoryBytes);
  }
  for (const { id, type, state, totalBytes, freeBytes, lastCheck } of storage) {
    const gauge = metrics.about({ storage: id, type });
    gauge("storage_attached", "Whether the target can be used.", state === "attached");
    gauge("storage_size_bytes", "Size of the target.", totalBytes);
    gauge("storage_free_bytes", "Free space on the target.", freeBytes);
    gauge("storage_check_passed", "Whether its last integrity check passed.", lastCheck?.passed);
  }
  for (const { instance, storage, set, last, lastGood, overdue, failures, restoreTest } of backups) {
    const gauge = metrics.about({ id: instance, storage, set });
    gauge("backup_last_timestamp_seconds", "When the newest backup was made.", secondsOf(last?.at));
    gauge("backup_last_good_timestamp_seconds", "When the newest tested one was made.", secondsOf(lastGood?.at));
    gauge("backup_overdue", "Whether a backup is overdue.", overdue);
    gauge("backup_failures", "Failed attempts since the last that worked.", failures);
    gauge("restore_test_passed", "Whether the last restore test passed.", restoreTest?.passed);
    gauge("restore_test_timestamp_seconds", "When that test was.", secondsOf(restoreTest?.at));
  }
}

export function formatMetrics(report: HostReport, buffers: MemoryBudget["usage"]): string {
  const { host, versions, held, tunnel, breakGlass } = report;
  const metrics = new Exposition();
  const { agent: version, commit, node, kernel } = versions;
  metrics.about({ version, commit, node, kernel })("build_info", "The agent's version, as labels.", 1);
  const gauge = metrics.about();
  gauge("agent_uptime_seconds", "Time since the agent started.", host.agentUptimeSeconds);
  gauge("buffer_held_bytes", "What the agent buffers for its callers.", buffers.heldBytes);
  gauge("buffer_waiting_calls", "Calls that wait for room in its memory budget.", buffers.waitingCalls);
  gauge("held_changes", "Changes that wait for a signature, or for the owner.", held.length);
  gauge("tunnel_up", "Whether the tunnel is connected.", tunnel && tunnel.state === "connected");
  gauge("tunnel_connections", "The tunnel's connections to Cloudflare.", tunnel?.connections);
  gauge("break_glass_consented", "Whether the owner has consented.", breakGlass && breakGlass.state !== "off");
  gauge("break_glass_open", "Whether emergency access is open.", breakGlass && breakGlass.state === "open");
  addMachine(metrics, report);
  addEstate(metrics, report);
  return metrics.toString();
}
