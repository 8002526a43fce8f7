import { within } from "../../wire/deadline.js";
import type { Core } from "../parts.js";

const FLUSH_MS = 5000;

/** Writes what running workloads have cached into their disks' files. Whoever stops the agent may be about to move those. */
export async function flushDisks({ registry, log }: Core): Promise<void> {
  const flushes = registry.all().map(async ({ tether }) => {
    if (tether?.machine.ownsKernel) await tether.guest.flush();
    else await tether?.machine.footprint?.flush?.();
  });
  await within({ ms: FLUSH_MS, waitingFor: "workloads' disks to be written" }, Promise.all(flushes)).catch(
    (err: unknown) => log.warn({ err }, "stopping before every disk is written"),
  );
}
