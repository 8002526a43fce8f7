import { AGENT } from "../authority/principal.js";
import { type Core, pausingOf } from "../parts.js";
import type { Workload } from "../workload.js";
import { mark } from "./tether.js";

const FILLING = "it was filling the host's disk; free some space there, or remove it";

/** Stops a sandbox from writing. Unlike a pause by hand, it asks nothing of the guest and needs no space. */
export function pauseForDisk(core: Core, workload: Workload): void {
  const { tether, id } = workload;
  // A reconcile needs no room in the journal. A failure has been logged, and there is no caller to tell.
  core.changes
    .apply({ caller: AGENT, operation: "reconcile", subject: id }, async ({ announce, signal }) => {
      if (workload.tether !== tether) return;
      const pausing = pausingOf(core, workload);
      await pausing.freeze(workload.record.machine);
      await mark(core, workload, "paused", FILLING, announce);
      // Frozen alone, it would go on under the next agent. That is still better than going on now.
      if (!pausing.freesMemory) await pausing.pause(workload.record.machine, signal).catch(() => {});
    })
    .catch(() => {});
}

/** Whether it counts as paused although its memory is not saved, as there was no room for that. */
export function isOnlyFrozen(core: Core, workload: Workload): boolean {
  const { status, detail } = workload.record;
  return status === "paused" && detail === FILLING && pausingOf(core, workload).freesMemory;
}
