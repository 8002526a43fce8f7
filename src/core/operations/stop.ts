import { AGENT, type Principal } from "../authority/principal.js";
import type { ChangeContext } from "../changes.js";
import { type Core, driverNamed } from "../parts.js";
import type { Workload } from "../workload.js";
import { lastFlush, mark } from "./tether.js";
import { wake } from "./wake.js";

/** For an instance's workload. One that is gone is fine. */
export function stopMachine(core: Core, id: string): Promise<void> {
  return core.changes.apply({ caller: AGENT, operation: "reconcile", subject: id }, async (context) => {
    const workload = core.registry.find(id);
    if (workload) await keepDiskOnly(core, workload, "its server has ended", context);
  });
}

/** A pause that gives up the processes. A resume then boots it from its disk. */
export function pauseToDisk(core: Core, caller: Principal, id: string): Promise<Workload> {
  return core.changes.apply({ caller, operation: "pause", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    core.authority.authorise(caller, "discard-disk", { kind: "workload", id });
    await keepDiskOnly(core, workload, "it was paused without its memory", context);
    core.store.sync();
    return workload;
  });
}

/** Ends every process of a workload, and keeps its disk. One that has stopped already is fine. */
export async function keepDiskOnly(
  core: Core,
  workload: Workload,
  why: string,
  { signal, announce, reach }: ChangeContext,
): Promise<void> {
  const { status, spec, machine: key } = workload.record;
  if (status === "stopped") return;
  // Left as it is, its next start would bring its processes back.
  if (status !== "error" && !workload.tether) await wake(core, workload, { toEnd: true }, signal);
  const { tether } = workload;
  // One whose guest does not answer is in error, and yet runs.
  const found = tether ?? (await driverNamed(core, spec.driver).adopt(key));
  if (!("machine" in found)) return;
  if (tether?.machine.ownsKernel) await lastFlush(tether);
  reach("stopping");
  await found.machine.stop();
  await mark(core, workload, "stopped", why, announce);
}
