import { AGENT } from "../gate.js";
import type { Core } from "../parts.js";
import { mark } from "./tether.js";
import { wake } from "./wake.js";

const LAST_FLUSH_MS = 30_000;

/** Ends every process of a workload, and keeps its disk. One that has stopped already is fine. */
export function stopMachine(core: Core, id: string): Promise<void> {
  return core.changes.apply({ caller: AGENT, operation: "reconcile", subject: id }, async ({ signal, announce }) => {
    const workload = core.registry.find(id);
    if (!workload || ["stopped", "error"].includes(workload.record.status)) return;
    // Left as it is, its next start would bring its processes back.
    if (!workload.tether) await wake(core, workload, {}, signal);
    const { tether } = workload;
    if (tether?.machine.ownsKernel) await tether.guest.quiesce(AbortSignal.timeout(LAST_FLUSH_MS)).catch(() => {});
    await tether?.machine.stop();
    await mark(core, workload, "stopped", "its server has ended", announce);
  });
}
