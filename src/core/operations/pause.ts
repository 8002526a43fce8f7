// Bringing workloads to rest. Whoever asked, the guest gets a checkpoint and a sleep-prep first.
import { HostlerError, messageOf } from "../../wire/errors.js";
import { AGENT, type Principal } from "../authority/principal.js";
import type { ChangeContext } from "../changes.js";
import { type Core, pausingOf } from "../parts.js";
import { isResting, type Rest } from "../sleep-policy.js";
import type { Tether, Workload } from "../workload.js";
import { alignLink, carryOn, whileHeld } from "./surroundings.js";
import { atRest, notRunning, release } from "./tether.js";
import { wake } from "./wake.js";

export function pause(core: Core, caller: Principal, id: string): Promise<Workload> {
  return core.changes.apply({ caller, operation: "pause", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    if (workload.record.status === "paused") return workload;
    await suspend(core, workload, "paused", context);
    context.announce("sandbox.paused", id);
    return workload;
  });
}

export function isOverdue({ record, activity }: Workload): boolean {
  const { status, spec } = record;
  return (
    (status === "running" || isResting(status)) &&
    spec.idleTimeoutSec > 0 &&
    activity.idleMs >= spec.idleTimeoutSec * 1000
  );
}

/** The inactivity timer's pause. A caller who arrives at any moment of it finds the sandbox running. */
export function pauseIfIdle(core: Core, id: string): Promise<void> {
  return core.changes.apply({ caller: AGENT, operation: "pause", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    if (!isOverdue(workload) || !(await suspend(core, workload, "paused", context, async () => isOverdue(workload))))
      return;
    // Callers wait for this change to end, but have been counted since they arrived.
    if (workload.activity.idleMs === 0) await wake(core, workload, {}, context.signal);
    else context.announce("sandbox.auto_paused", id);
  });
}

/** The ids of sandboxes that the timer has paused since the last call. One who may only look leaves them for the next. */
export function takeAutomaticPauses(core: Core, caller: Principal): string[] {
  const paused = core.registry.all().filter(({ record }) => record.unreportedPause && record.team === caller.team);
  for (const workload of paused) {
    if (core.authority.mayDisturb(caller, "pause-resume", { kind: "workload", id: workload.id }))
      core.registry.update(workload, { unreportedPause: false });
  }
  return paused.map(({ id }) => id);
}

/**
 * With `stillWanted` it is automatic. That has the last word once no more packets can get in, and a critical
 * integration has one too. Returns whether it came about.
 */
export async function suspend(
  core: Core,
  workload: Workload,
  target: Rest | "paused",
  context: ChangeContext,
  stillWanted?: () => Promise<boolean>,
): Promise<boolean> {
  const { tether, record } = workload;
  const { signal } = context;
  const pausing = pausingOf(core, workload);
  if (!tether && !isResting(record.status)) throw notRunning(record.id, record.status, record.detail);
  const halt = (): Promise<void> =>
    target === "warm" ? pausing.freeze(record.machine) : pausing.pause(record.machine, signal);
  if (tether) {
    // Nothing could wake one whose packets are not held, so this must work.
    const holdPackets = async (): Promise<void> => {
      if (target !== "paused" && workload.link?.isHolding === false)
        await workload.link.govern({ admission: "holding" });
    };
    await holdPackets();
    const prepared = await whileHeld(core, workload, () =>
      prepare(workload, tether, stillWanted !== undefined, context),
    );
    if (prepared) await holdPackets();
    if (!prepared || (stillWanted && !(await stillWanted()))) {
      await carryOn(core, workload, signal);
      return false;
    }
    await atRest(core, workload, signal, async () => {
      await halt();
      release(workload, notRunning(record.id, target, ""));
    });
  } else if (record.status === "warm") await halt();
  const unreportedPause = target === "paused" && stillWanted !== undefined;
  core.registry.update(workload, { status: target, detail: "", unreportedPause });
  core.store.sync();
  if (target === "paused") await alignLink(core, workload);
  return true;
}

/** Returns whether to go on. A pause by hand always does, since it is also how a guest gone wrong is stopped. */
async function prepare(
  workload: Workload,
  { guest }: Tether,
  automatic: boolean,
  { signal, announce }: ChangeContext,
): Promise<boolean> {
  const { lifecycle } = guest;
  if (!lifecycle.isSupported) return true;
  try {
    const { problem, critical } = await lifecycle.checkpoint(signal);
    if (critical && automatic)
      throw new HostlerError("conflict", `a critical integration failed its checkpoint (${problem})`);
    if (problem) announce("sandbox.checkpoint_failed", workload.id, problem);
    await lifecycle.sleepPrep(signal);
    return true;
  } catch (error) {
    if (signal.aborted) throw error;
    announce(automatic ? "sandbox.sleep_cancelled" : "sandbox.checkpoint_failed", workload.id, messageOf(error));
    // It is tried again after another idle period.
    if (automatic) workload.activity.touch();
    return !automatic;
  }
}
