import { collectAllGarbage } from "../linux/garbage.js";
import { returnFreedMemory } from "../linux/memory.js";
import { MemoryBudget } from "../wire/budget.js";
import { MiB } from "../wire/limits.js";
import type { Log } from "./log.js";

/** Below this, a few streams would use it up. */
export const LEAST_BUFFER_MB = 32;
/** A flood of refusals must not become one of log lines. */
const LOG_EVERY_MS = 10_000;

/** The one budget of an agent's or a hub's process. `setting` is where its user gives `megabytes`. */
export function processBudget(owner: string, setting: string, megabytes: number, log: Log): MemoryBudget {
  let loggedAt = Number.NEGATIVE_INFINITY;
  return new MemoryBudget({
    bytes: megabytes * MiB,
    owner,
    setting,
    collectGarbage: () => {
      collectAllGarbage();
      returnFreedMemory();
    },
    refused: ({ message }) => {
      if (performance.now() - loggedAt < LOG_EVERY_MS) return;
      loggedAt = performance.now();
      log.warn({ reason: message }, "refused a call for want of memory");
    },
  });
}
