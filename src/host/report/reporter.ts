import { loadavg } from "node:os";
import type { Data } from "../../core/data/data.js";
import type { Reconciler } from "../../core/desired/reconciler.js";
import type { Helper } from "../../linux/helper.js";
import { MiB } from "../../wire/limits.js";
import { type HostReport, REPORT_FORMAT } from "../../wire/report.js";
import type { BreakGlass } from "../break-glass.js";
import { Telemetry } from "../telemetry.js";
import type { Tunnel } from "../tunnel.js";
import { Cached } from "./cached.js";
import { backupReports, instanceReport, storageReports, timeOf } from "./estate.js";
import { formatMetrics } from "./metrics.js";
import { readSensors } from "./sensors.js";
import { SmartReadings } from "./smart.js";
import { Versions } from "./versions.js";

const AUDIT_ENTRIES = 20;
const SENSORS_KEEP_MS = 10_000;

export interface ReporterParts {
  hostId(): string;
  data: Data;
  reconciler: Reconciler;
  helper: Helper;
  tunnel: Tunnel;
  breakGlass: BreakGlass;
}

/** A file that cannot be read costs the report only its own part. */
function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Measures nothing until it is asked. */
export class Reporter {
  readonly #telemetry = new Telemetry();
  readonly #versions = new Versions();
  readonly #sensors = new Cached(SENSORS_KEEP_MS, readSensors);
  readonly #smart: SmartReadings;
  #scraping: Promise<string> | undefined;

  constructor(private readonly parts: ReporterParts) {
    this.#smart = new SmartReadings(parts.helper);
  }

  async report(): Promise<HostReport> {
    const { hostId, data, reconciler, tunnel: ownTunnel, breakGlass } = this.parts;
    const [sample, smart, sensors, versions, tunnel, instances] = await Promise.all([
      this.#telemetry.sample(),
      this.#smart.all(),
      this.#sensors.get(),
      this.#versions.all(),
      ownTunnel.report(),
      Promise.all(data.instances.all().map((instance) => instanceReport(instance, this.#telemetry))),
    ]);
    const sandboxes: Record<string, number> = {};
    for (const { record } of data.core.registry.sandboxes())
      sandboxes[record.status] = 1 + (sandboxes[record.status] ?? 0);
    const { hostname: name, uptimeSeconds, memoryTotalMb, memoryUsedMb } = sample;
    return {
      format: REPORT_FORMAT,
      time: timeOf(Date.now()),
      host: { id: hostId(), name, uptimeSeconds, agentUptimeSeconds: Math.floor(process.uptime()) },
      cpu: { cores: sample.cpuCores, percent: sample.cpuPercent, load: loadavg() },
      memory: { totalBytes: memoryTotalMb * MiB, usedBytes: memoryUsedMb && memoryUsedMb * MiB },
      disks: sample.disks.map(({ mount, totalMb, freeMb }) => ({
        mount,
        totalBytes: totalMb * MiB,
        freeBytes: freeMb * MiB,
      })),
      smart: smart.length > 0 ? smart : undefined,
      sensors: sensors?.length ? sensors : undefined,
      ...{ sandboxes, instances, storage: storageReports(data), backups: backupReports(data) },
      held: reconciler
        .held()
        .map(({ kind, id, action, source, since }) => ({ kind, id, action, source, since: timeOf(since) })),
      ...{ versions, tunnel, breakGlass: ifReadable(() => breakGlass.status()) },
      audit: ifReadable(() => data.audit.tail(AUDIT_ENTRIES))?.map(({ format, detail, previous, ...entry }) => entry),
    };
  }

  /** In Prometheus's text format. Scrapers that ask together share one answer. */
  metrics(): Promise<string> {
    this.#scraping ??= this.report()
      .then((report) => formatMetrics(report, this.parts.data.core.budget.usage))
      .finally(() => {
        this.#scraping = undefined;
      });
    return this.#scraping;
  }
}
