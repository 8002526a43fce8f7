import { rm } from "node:fs/promises";
import { join } from "node:path";
import { HostlerError, hasCode } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import { type Core, driverNamed } from "../parts.js";
import { volumesOf } from "../spec.js";
import { lastFlush, release } from "./tether.js";

/** Works in every state. Returns whether there was such a workload. `why` is for the event, and for open streams. */
export async function destroy(core: Core, caller: Principal, id: string, quick = false, why = ""): Promise<boolean> {
  const existed = core.registry.find(id) !== undefined;
  // One that is still pulling its image is not registered yet, and is overtaken all the same.
  if (!existed && (id.includes(":") || !core.queues.pending(id))) return false;
  await core.changes
    .apply({ caller, operation: "destroy", subject: id }, async ({ announce }) => {
      if (await erase(core, id, quick, why)) announce("sandbox.destroyed", id, why);
    })
    .catch((error: unknown) => {
      // What it overtook has left nothing to destroy.
      if (!hasCode(error, "sandbox_not_found")) throw error;
    });
  return existed;
}

/**
 * Removes every trace of a workload. The record goes last, so that a crash leaves it to be done again. With `quick` the
 * machine goes afterwards instead: the next agent would find it marked as disposable, and finish the job.
 */
export async function erase(core: Core, id: string, quick = false, why = ""): Promise<boolean> {
  const workload = core.registry.find(id);
  if (workload) {
    const { spec, machine } = workload.record;
    // What a guest's own kernel has cached for a volume would go with it.
    if (workload.tether?.machine.ownsKernel && volumesOf(spec).length > 0) await lastFlush(workload.tether);
    release(
      workload,
      new HostlerError("sandbox_not_found", `the sandbox "${id}" was destroyed${why && `, as ${why}`}`),
    );
    // Whoever that has cut off must not be told that it still runs. It is not stored, since the disk may be full.
    if (workload.record.kind === "sandbox" && workload.record.status === "running")
      workload.record = { ...workload.record, status: "stopped", detail: "it is being destroyed" };
    workload.doors?.close();
    await workload.link?.close();
    const driver = driverNamed(core, spec.driver);
    const takeDown = (): Promise<void> => driver.destroy(machine);
    if (machine && quick && spec.mounts.length === 0 && driver.disposable.tryToAdd(machine)) {
      core.queues
        .run(`machine:${machine}`, takeDown)
        .catch((err: unknown) => core.log.error({ err }, "could not remove a machine"));
    } else if (machine) await takeDown();
  }
  await rm(join(core.directory, id), { recursive: true, force: true });
  core.registry.remove(id);
  return workload !== undefined;
}
