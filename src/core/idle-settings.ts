import type { Limits } from "./driver.js";
import type { WorkloadRecord } from "./workload.js";

/** A sentence for each setting of a sandbox that does nothing without another. An update may yet supply that. */
export function idleSettings({ kind, spec, lifetime }: WorkloadRecord): string[] {
  if (kind !== "sandbox") return [];
  const { sleepAfterSec, warmAfterSec, minRunningSec, minWarmSec } = spec.sleep;
  const hasEnd = Boolean(lifetime?.seconds);
  return [
    !hasEnd && (lifetime?.onExpiry ?? "destroy") !== "destroy" && "--on-expiry has no effect without --lifetime",
    minRunningSec > 0 &&
      !sleepAfterSec &&
      !warmAfterSec &&
      "--min-running has no effect without --sleep-after or --warm-after",
    minWarmSec > 0 && !warmAfterSec && "--min-warm has no effect without --warm-after",
    spec.pool !== "default" && !spec.tenant && "--pool has no effect without --tenant",
  ].filter((text) => text !== false);
}

/** The same for sizes that were asked for, where a template's saved disk or memory has dictated others. */
export function overruledLimits(asked: Partial<Limits> | undefined, actual: Limits): string[] {
  const flags = { cpus: "--cpus", memoryMb: "--memory", diskMb: "--disk" } as const;
  return (Object.keys(flags) as (keyof typeof flags)[])
    .filter((key) => asked?.[key] && asked[key] !== actual[key])
    .map(
      (key) =>
        `${flags[key]} has no effect with this template, which fixes it at ${actual[key]}${key === "cpus" ? "" : " MB"}`,
    );
}
