import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { AGENT } from "../authority/principal.js";
import type { JournalEntry } from "../changes.js";
import { type Core, driverNamed } from "../parts.js";
import { erase } from "./destroy.js";
import { restoreLinks } from "./links.js";
import { mark, openDoors, reconcile } from "./tether.js";

/** A create or a fork is undone, a destroy or a stop is finished, and after anything else the driver says where things stand. */
export async function settle(core: Core, { operation, subject, born, step, copies }: JournalEntry): Promise<void> {
  const workload = core.registry.find(subject);
  if (!workload) return;
  if (workload.record.status === "pending") await erase(core, subject);
  else if (born !== workload.record.createdAt && !copies) return;
  else if (operation === "destroy" || step === "destroying" || copies) {
    await erase(core, subject);
    core.events.publish("sandbox.destroyed", subject);
  } else if (step === "stopping") {
    const found = await driverNamed(core, workload.record.spec.driver).adopt(workload.record.machine);
    if (found.is === "running") await found.machine.stop();
    await mark(core, workload, "stopped", "it was told to stop", (...event) => core.events.publish(...event));
  } else if (operation !== "create" && operation !== "update") {
    await reconcile(core, workload, (...event) => core.events.publish(...event), { byPolicy: operation === "sleep" });
  }
}

/**
 * Takes over from an earlier agent. Everything is queued before this returns its promise, so callers may be let in
 * at once: each waits only for the workload that it asks about.
 */
export async function recover(core: Core): Promise<void> {
  makeFoldersSync(core.directory, 0o700);
  // These folders hold only sockets, which `openDoors` makes anew.
  for (const name of readdirSync(core.directory)) {
    if (!core.registry.find(name)) rmSync(join(core.directory, name), { recursive: true, force: true });
  }
  const linked = restoreLinks(core);
  const doors = core.registry.all().map((workload) => core.queues.run(workload.id, () => openDoors(core, workload)));
  // Half-made sandboxes, and the last agent's warm pool. Any other machine without a record is kept.
  const owned = new Set(core.registry.all().map(({ record }) => record.machine));
  const strays = core.drivers.flatMap((driver) =>
    driver.disposable
      .keys()
      .map((key) =>
        core.queues.run(`machine:${key}`, async () =>
          owned.has(key) ? driver.disposable.delete(key) : driver.destroy(key),
        ),
      ),
  );
  const unfinished = core.changes.recover();
  const adoptions = core.registry.all().map((workload) =>
    core.changes.apply(
      { caller: AGENT, operation: "reconcile", subject: workload.id },
      async ({ announce, signal }) => {
        if (core.registry.find(workload.id) && !workload.tether) await reconcile(core, workload, announce, { signal });
      },
    ),
  );
  for (const result of await Promise.allSettled([
    linked,
    ...doors,
    ...strays,
    unfinished,
    ...adoptions,
    core.volumes.finishRemovals(),
  ])) {
    if (result.status === "rejected") core.log.error({ err: result.reason }, "could not recover something");
  }
}
