// Making workloads run again, by hand or on demand.
import { assignments } from "../../channel/commands.js";
import type { Principal } from "../authority/principal.js";
import { changeLifetime, isShelved, type LifetimeChange, renewLifetime } from "../lifetime.js";
import { type Core, pausingOf } from "../parts.js";
import { isResting } from "../sleep-policy.js";
import type { SandboxSpec } from "../spec.js";
import { factsOf, guestSettings, type Tether, type Workload } from "../workload.js";
import { admit } from "./admit.js";
import { restoreIntegrations } from "./surroundings.js";
import { hold, reconnect } from "./tether.js";

const PROCESSES_GONE = "it was started again from its disk, so its files are back but its processes are gone";

/** So that the call which resumed it is not cut short by a brief lifetime. */
const LEAST_SECONDS_ON_DEMAND = 300;

/** What a resume may change. Anything left out keeps its value. */
export interface ResumeOptions {
  idleTimeoutSec?: number;
  user?: string;
  env?: Record<string, string>;
  kernelVersion?: string;
  /** It is woken only to be ended, which a host that is short of room must allow. */
  toEnd?: boolean;
  lifetime?: LifetimeChange | undefined;
}

export function resume(core: Core, caller: Principal, id: string, options: ResumeOptions = {}): Promise<Workload> {
  assignments(options.env ?? {});
  return core.changes.apply({ caller, operation: "resume", subject: id }, async (context) => {
    const workload = core.registry.get(id);
    const wasRunning = workload.tether !== undefined;
    const { status, lifetime: before } = workload.record;
    const renewed = (isShelved(status) || status === "error") && options.lifetime?.seconds === undefined;
    if (workload.record.kind === "instance" && (options.user || Object.keys(options.env ?? {}).length > 0))
      core.authority.authorise(caller, "change-identity");
    // First, so that no crash leaves it running with the end that it had.
    if (options.lifetime) core.authority.authorise(caller, "discard-disk", { kind: "workload", id });
    if (before?.seconds || options.lifetime)
      core.registry.update(workload, {
        lifetime: changeLifetime(renewed ? renewLifetime(before) : before, options.lifetime),
      });
    await wake(core, workload, options, context.signal);
    if (!wasRunning) context.announce("sandbox.resumed", id, workload.record.detail);
    return workload;
  });
}

/**
 * Wakes a workload that the policy has put to rest, or is putting there, and leaves any other as it is. However many
 * ask at once, it is one change. `why` is for the event.
 */
export function wakeOnDemand(core: Core, caller: Principal, workload: Workload, why: string): Promise<void> {
  workload.load.touch();
  if (!isResting(workload.record.status) && !core.queues.pending(workload.id)) return Promise.resolve();
  workload.waking ??= core.changes
    .apply({ caller, operation: "wake", subject: workload.id }, async (context) => {
      if (core.registry.find(workload.id) !== workload || !isResting(workload.record.status)) return;
      await wake(core, workload, {}, context.signal);
      context.announce("sandbox.woke", workload.id, why);
    })
    .finally(() => {
      workload.waking = undefined;
    });
  return workload.waking;
}

export function resumesOnDemand({ record }: Workload): boolean {
  return record.status === "paused" && record.lifetime?.autoResume === true;
}

/** However many ask at once, it is one change. */
export function resumeOnDemand(core: Core, caller: Principal, workload: Workload): Promise<void> {
  workload.waking ??= core.changes
    .apply({ caller, operation: "resume", subject: workload.id }, async (context) => {
      if (core.registry.find(workload.id) !== workload || !resumesOnDemand(workload)) return;
      core.registry.update(workload, { lifetime: renewLifetime(workload.record.lifetime, LEAST_SECONDS_ON_DEMAND) });
      await wake(core, workload, {}, context.signal);
      context.announce("sandbox.resumed", workload.id, workload.record.detail || "a call came for it");
    })
    .finally(() => {
      workload.waking = undefined;
    });
  return workload.waking;
}

export async function wake(core: Core, workload: Workload, options: ResumeOptions, signal: AbortSignal): Promise<void> {
  const before = workload.record.spec;
  const spec = {
    ...before,
    idleTimeoutSec: Math.max(0, options.idleTimeoutSec ?? before.idleTimeoutSec),
    user: options.user || before.user,
    env: { ...before.env, ...options.env },
  };
  const { guest } = workload.tether ?? (await runAgain(core, workload, spec, options, signal));
  if (JSON.stringify(spec) === JSON.stringify(before)) return;
  await guest.configure(guestSettings(workload.id, spec, false), signal);
  core.registry.update(workload, { spec });
  workload.activity.touch();
}

async function runAgain(
  core: Core,
  workload: Workload,
  spec: SandboxSpec,
  options: ResumeOptions,
  signal: AbortSignal,
): Promise<Tether> {
  const { status, machine: key } = workload.record;
  const pausing = pausingOf(core, workload);
  // One that has its memory already asks nothing new of the host.
  const hasMemory = status === "warm" || (status === "asleep" && !pausing.freesMemory);
  if (!hasMemory && !options.toEnd) admit(core, spec.limits, workload);
  const { machine, processesKept } = await pausing.resume(key, options, signal);
  const tether = { machine, guest: await reconnect(core, workload, spec, machine, signal) };
  hold(core, workload, tether);
  const detail = processesKept ? "" : PROCESSES_GONE;
  core.registry.update(workload, { status: "running", detail, unreportedPause: false, ...factsOf(tether) });
  await restoreIntegrations(core, workload, signal, !processesKept);
  return tether;
}
