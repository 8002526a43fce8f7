import type { Limits } from "../driver.js";
import type { Core } from "../parts.js";
import type { Workload } from "../workload.js";

/** `self` is left out of the count, for a workload that exists and is about to run again. */
export function admit(core: Core, limits: Limits, self?: Workload): void {
  core.capacity.admit(limits, self ? 0 : core.registry.all().length, runningLimits(core, self));
}

export function roomOf(core: Core): { roomMb: number; short: boolean } {
  return core.capacity.room(core.registry.all().length, runningLimits(core));
}

function runningLimits({ registry }: Core, except?: Workload): Limits[] {
  return registry
    .all()
    .filter((workload) => workload !== except && ["running", "pending", "warm"].includes(workload.record.status))
    .map(({ record }) => record.spec.limits);
}
