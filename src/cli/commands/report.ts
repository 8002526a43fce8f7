import type { Command } from "commander";
import { formatBytes } from "../../wire/limits.js";
import type { BackupReport, HostReport, SmartReport } from "../../wire/report.js";
import type { Context } from "../context.js";
import { withJsonFlag } from "../flags.js";
import { age, print, table } from "../output.js";

const AUDIT_LINES = 5;

type Part = string | number | false | undefined;
type Row = [topic: string, ...parts: Part[]];

function ago(time: string): string {
  return age(new Date(time));
}

function space({ freeBytes, totalBytes }: { freeBytes?: number | undefined; totalBytes?: number | undefined }): Part {
  return freeBytes !== undefined && totalBytes && `${formatBytes(freeBytes)} free of ${formatBytes(totalBytes)}`;
}

function smartRow(disk: SmartReport): Row {
  const { device, model, passed, celsius, reallocatedSectors, pendingSectors, mediaErrors, wearPercent } = disk;
  return [
    `smart ${device}`,
    ...[model, passed !== undefined && (passed ? "healthy" : "FAILING"), celsius && `${celsius} °C`],
    reallocatedSectors && `${reallocatedSectors} sectors reallocated`,
    pendingSectors && `${pendingSectors} pending`,
    mediaErrors && `${mediaErrors} media errors`,
    wearPercent && `${wearPercent}% worn`,
    disk.asleep && "asleep",
  ];
}

function backupRow({ instance, storage, set, last, overdue, failures, restoreTest: test }: BackupReport): Row {
  return [
    `backup ${instance} ${set}`,
    `${last ? ago(last.at) : "none yet"} on ${storage}`,
    ...[overdue && "OVERDUE", failures && `${failures} failed since`],
    test ? `restore test ${test.passed ? "passed" : "FAILED"} ${ago(test.at)}` : "not tested",
  ];
}

function rowsOf(report: HostReport): Row[] {
  const { host, cpu, memory, tunnel, breakGlass, smart = [], sensors = [], audit = [] } = report;
  const used = memory.usedBytes === undefined ? "" : `${formatBytes(memory.usedBytes)} used of `;
  return [
    ["host", host.id, host.name, `started ${age(new Date(Date.now() - 1000 * host.uptimeSeconds))}`],
    ["versions", ...Object.entries(report.versions).map((pair) => pair.join(" "))],
    [
      "cpu",
      cpu.cores && `${cpu.cores} cores`,
      cpu.percent !== undefined && `${cpu.percent}% busy`,
      `load ${cpu.load.join(" ")}`,
    ],
    ["memory", used + formatBytes(memory.totalBytes)],
    ...report.disks.map((disk): Row => [`disk ${disk.mount}`, space(disk)]),
    ...smart.map(smartRow),
    ...sensors.map(
      ({ chip, label, id, value, unit }): Row => [
        `sensor ${chip}`,
        label ?? id,
        `${value} ${unit === "rpm" ? unit : "°C"}`,
      ],
    ),
    ["sandboxes", ...Object.entries(report.sandboxes).map(([status, count]) => `${count} ${status}`)],
    ...report.instances.map(
      ({ id, state, driver, memoryBytes }): Row => [
        `instance ${id}`,
        state,
        driver,
        memoryBytes && formatBytes(memoryBytes),
      ],
    ),
    ...report.storage.map(
      (target): Row => [
        `storage ${target.id}`,
        target.state,
        target.type,
        space(target),
        target.lastCheck?.passed === false && "DAMAGED",
      ],
    ),
    ...report.backups.map(backupRow),
    ...report.held.map(({ action, kind, id, since }): Row => ["held", `${action} ${kind} ${id}`, ago(since)]),
    ["tunnel", tunnel?.state, tunnel?.managed === false && "only watched", tunnel?.problem],
    ["break-glass", breakGlass?.state, breakGlass?.open && `until ${breakGlass.open.until}`],
    ...audit
      .slice(-AUDIT_LINES)
      .map(
        ({ sequence, time, actor, action, target, outcome }): Row => [
          `audit ${sequence}`,
          ago(time),
          actor,
          `${action} ${target}`.trim(),
          outcome,
        ],
      ),
  ];
}

export function addReportCommand(program: Command, context: Context): void {
  withJsonFlag(program.command("report"))
    .description("show how this host stands: hardware, instances, storage, backups and versions")
    .action(async ({ json }: { json?: boolean }) => {
      const report = await context.hostler.report({ signal: context.signal });
      if (json) return print(JSON.stringify(report, null, 2));
      const rows = rowsOf(report).map(([topic, ...parts]) => ({ topic, text: parts.filter(Boolean).join(", ") }));
      const said = rows.filter(({ text }) => text);
      print(table(said, { PART: ({ topic }) => topic, STATE: ({ text }) => text }));
    });
}
