// What we keep of `smartctl --json`, for ATA, SCSI and NVMe alike. Its exit code is no guide: a failing disk sets it too.
import type { HelperVerbs } from "../wire/helper.js";
import type { SmartReading } from "../wire/report.js";

const ATA_ATTRIBUTES = { reallocated: 5, pending: 197, uncorrectable: 198 };

function at(value: unknown, ...path: string[]): unknown {
  return path.reduce((inner, key) => (inner as Record<string, unknown> | null | undefined)?.[key], value);
}

function listAt(value: unknown, ...path: string[]): unknown[] {
  const found = at(value, ...path);
  return Array.isArray(found) ? found : [];
}

function number(value: unknown): number | undefined {
  return Number.isFinite(value) ? (value as number) : undefined;
}

function text(value: unknown): string | undefined {
  return typeof value === "string" ? value.slice(0, 80) : undefined;
}

export function parseSmart(output: string): HelperVerbs["smart"]["answer"] {
  let all: unknown;
  try {
    all = JSON.parse(output);
  } catch {
    return { asleep: false };
  }
  const said = listAt(all, "smartctl", "messages").map((message) => text(at(message, "string")) ?? "");
  if (said.some((line) => /^Device is in (STANDBY|SLEEP)/.test(line))) return { asleep: true };
  const table = listAt(all, "ata_smart_attributes", "table");
  const ata = (name: keyof typeof ATA_ATTRIBUTES): unknown => {
    const row = table.find((each) => at(each, "id") === ATA_ATTRIBUTES[name]);
    return at(row, "raw", "value");
  };
  const [nvme, passed] = [at(all, "nvme_smart_health_information_log"), at(all, "smart_status", "passed")];
  if (typeof passed !== "boolean" && table.length === 0) return { asleep: false };
  const reading: SmartReading = {
    model: text(at(all, "model_name") ?? at(all, "scsi_model_name")),
    serial: text(at(all, "serial_number")),
    passed: typeof passed === "boolean" ? passed : undefined,
    // A drive without a sensor gives 0.
    celsius: number(at(all, "temperature", "current")) || undefined,
    powerOnHours: number(at(all, "power_on_time", "hours")),
    reallocatedSectors: number(ata("reallocated") ?? at(all, "scsi_grown_defect_list")),
    pendingSectors: number(ata("pending")),
    mediaErrors: number(ata("uncorrectable") ?? at(nvme, "media_errors")),
    wearPercent: number(at(nvme, "percentage_used")),
  };
  return { asleep: false, reading };
}
