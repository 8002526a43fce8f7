import { assignments } from "../../channel/commands.js";
import { HostlerError } from "../../wire/errors.js";
import type { ChangeContext } from "../changes.js";
import type { Pausing } from "../driver.js";
import { AGENT, type Caller } from "../gate.js";
import { type Core, driverNamed } from "../parts.js";
import { guestSettings, type Workload } from "../workload.js";
import { admit, factsOf } from "./create.js";
import { atRest, hold, notRunning, reconnect, release } from "./tether.js";

export const PROCESSES_GONE = "it was started again from its disk, so its files are back but its processes are gone";

/** What a resume may change. Anything left out keeps its value. */
export interface ResumeOptions {
  idleTimeoutSec?: number;
  user?: string;
  env?: Record<string, string>;
  kernelVersion?: string;
}

export function pause(core: Core, caller: Caller, id: string): Promise<Workload> {
  return core.changes.apply({ caller, operation: "pause", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    if (workload.record.status === "paused") return workload;
    await suspend(core, workload, context.signal, false);
    context.announce("sandbox.paused", id);
    return workload;
  });
}

export function isOverdue({ record, activity }: Workload): boolean {
  const { idleTimeoutSec } = record.spec;
  return record.status === "running" && idleTimeoutSec > 0 && activity.idleMs >= idleTimeoutSec * 1000;
}

/** The inactivity timer's pause. A caller who arrives at any moment of it finds the sandbox running. */
export function pauseIfIdle(core: Core, id: string): Promise<void> {
  return core.changes.apply({ caller: AGENT, operation: "pause", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    if (!isOverdue(workload)) return;
    await suspend(core, workload, context.signal, true);
    // Callers wait for this change to end, but have been counted since they arrived.
    if (workload.activity.idleMs === 0) await wake(core, workload, {}, context);
    else context.announce("sandbox.auto_paused", id);
  });
}

export function resume(core: Core, caller: Caller, id: string, options: ResumeOptions = {}): Promise<Workload> {
  assignments(options.env ?? {});
  return core.changes.apply({ caller, operation: "resume", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    const wasRunning = workload.tether !== undefined;
    if (!wasRunning) admit(core, workload.record.spec.limits, workload);
    await wake(core, workload, options, context);
    if (!wasRunning) context.announce("sandbox.resumed", id, workload.record.detail);
    return workload;
  });
}

function pausingOf(core: Core, { record }: Workload): Pausing {
  const { pausing, name } = driverNamed(core, record.spec.driver);
  if (pausing) return pausing;
  throw new HostlerError("unsupported", `the ${name} driver cannot pause`);
}

async function suspend(core: Core, workload: Workload, signal: AbortSignal, automatic: boolean): Promise<void> {
  const { id, machine, status, detail } = workload.record;
  if (!workload.tether) throw notRunning(id, status, detail);
  await atRest(workload, signal, async () => {
    await pausingOf(core, workload).pause(machine, signal);
    release(workload, notRunning(id, "paused", ""));
  });
  core.registry.update(workload, { status: "paused", detail: "", unreportedPause: automatic });
  core.store.sync();
}

async function wake(core: Core, workload: Workload, options: ResumeOptions, { signal }: ChangeContext): Promise<void> {
  const before = workload.record.spec;
  const spec = {
    ...before,
    idleTimeoutSec: Math.max(0, options.idleTimeoutSec ?? before.idleTimeoutSec),
    user: options.user || before.user,
    env: { ...before.env, ...options.env },
  };
  let { tether } = workload;
  if (!tether) {
    const { machine, processesKept } = await pausingOf(core, workload).resume(workload.record.machine, options, signal);
    tether = { machine, guest: await reconnect(workload.id, spec, machine, signal) };
    await hold(core, workload, tether);
    const detail = processesKept ? "" : PROCESSES_GONE;
    core.registry.update(workload, { status: "running", detail, unreportedPause: false, ...factsOf(tether) });
  }
  if (JSON.stringify(spec) === JSON.stringify(before)) return;
  await tether.guest.configure(guestSettings(workload.id, spec, false), signal);
  core.registry.update(workload, { spec });
  workload.activity.touch();
}

/** The ids of sandboxes that the timer has paused since the last call. */
export function takeAutomaticPauses(core: Core): string[] {
  const paused = core.registry.all().filter(({ record }) => record.unreportedPause);
  for (const workload of paused) core.registry.update(workload, { unreportedPause: false });
  return paused.map(({ id }) => id);
}
