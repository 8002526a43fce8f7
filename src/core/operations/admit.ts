import type { Limits } from "../driver.js";
import type { Core } from "../parts.js";
import type { Workload } from "../workload.js";

/** `self` is left out of the count, for a workload that exists and is about to run again. */
export function admit(core: Core, limits: Limits, self?: Workload): void {
  const others = core.registry.all().filter((workload) => workload !== self);
  const running = others.filter(({ record }) => ["running", "pending", "warm"].includes(record.status));
  core.capacity.admit(
    limits,
    self ? 0 : others.length,
    running.map(({ record }) => record.spec.limits),
  );
}
