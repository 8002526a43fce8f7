import type { Plan } from "../driver.js";
import type { Origin } from "../image.js";
import { type Core, driverNamed } from "../parts.js";
import type { Blank, Order } from "../pool.js";
import { isHostPath, needsLifecycle, type SandboxSpec } from "../spec.js";
import { guestSettings, type Workload } from "../workload.js";
import type { Watched } from "./images.js";
import { refresh } from "./surroundings.js";

export interface ClaimOptions extends Watched {
  /** Whether more like it should be kept ready. */
  stock: boolean;
  link: Order["link"];
  /** Work that must be done before any of its processes runs. */
  first?(blank: Blank): Promise<void>;
  /** Work to do while the guest does its part. */
  meanwhile?(): Promise<void>;
}

/** Gets a machine for `spec`, and tells its guest who it is. */
export async function claim(
  core: Core,
  workload: Workload,
  spec: SandboxSpec,
  origin: Origin,
  { stock, link, progress, signal, first, meanwhile }: ClaimOptions,
): Promise<Blank> {
  const driver = driverNamed(core, spec.driver);
  const mounts: Plan["mounts"] = spec.mounts.map((mount) =>
    isHostPath(mount)
      ? { ...mount, kind: "bind" }
      : { ...mount, kind: "volume", source: core.volumes.path(mount.source) },
  );
  const plan = { origin, limits: spec.limits, mounts };
  const blank = await core.pool.take({ driver, plan, link }, stock, progress, signal);
  const { guest, machine } = blank;
  try {
    if (needsLifecycle(spec)) guest.lifecycle.requireSupport();
    await first?.(blank);
    if (machine.ownsKernel) guest.syncClock();
    // One that came with its link knows its address. A clone without one still has its original's.
    const outdated = !blank.link && (workload.link !== undefined || origin.saved !== undefined);
    if (outdated || Object.keys(spec.secrets).length > 0) await refresh(core, workload, guest, signal);
    const configured = guest.configure(guestSettings(workload.id, spec, true), signal);
    // Frames leave at the end of the tick.
    const sent = new Promise((resolve) => process.nextTick(resolve));
    const steps = await Promise.allSettled([
      // Without these the guest cannot refuse, and is done before it reads on, so it is enough that the request left.
      spec.user || spec.workdir || spec.mounts.length > 0 ? configured : Promise.race([configured, sent]),
      sent.then(() => machine.limit(spec.limits)),
      sent.then(meanwhile),
    ]);
    for (const step of steps) if (step.status === "rejected") throw step.reason;
    return blank;
  } catch (error) {
    await core.pool.discard(driver, blank);
    throw error;
  }
}
