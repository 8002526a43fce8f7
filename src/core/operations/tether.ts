// Holding on to running machines: joining their guests, noticing when they go, and finding them again.
import type { Guest } from "../../channel/guest.js";
import { within } from "../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import { AGENT } from "../authority/principal.js";
import type { ChangeContext } from "../changes.js";
import type { Machine } from "../driver.js";
import { type Core, driverNamed } from "../parts.js";
import { connectGuest } from "../pool.js";
import { isResting } from "../sleep-policy.js";
import type { SandboxSpec } from "../spec.js";
import { guestSettings, type Status, type Tether, type Workload } from "../workload.js";
import { alignLink, carryOn, plugIn, thaw } from "./surroundings.js";

/** How long a guest that was asked to shut down has before its machine is killed. */
const SHUTDOWN_GRACE_MS = 8000;
/** A guest that hangs up again this soon after we came back is not worth coming back to. */
const SHORTEST_RETURN_MS = 1000;
const LAST_FLUSH_MS = 30_000;

type Announce = ChangeContext["announce"];

export async function openDoors(core: Core, workload: Workload): Promise<void> {
  workload.doors ??= await core.openDoors(core, workload);
  if (core.registry.find(workload.id) !== workload) workload.doors.close();
}

/** Makes `tether` the way to `workload`, and watches it. */
export function hold(core: Core, workload: Workload, tether: Tether, returning = false): void {
  const { channel } = tether.guest;
  const since = performance.now();
  workload.tether = tether;
  workload.noteChange();
  workload.metrics.begin(tether.machine.measure(), since);
  workload.activity.touch();
  core.diskSpace.add(workload);
  channel.answer = workload.doors?.answer;
  void channel.closed.then((reason) => {
    const hostile =
      reason.code === "sandbox_unresponsive" || (returning && performance.now() - since < SHORTEST_RETURN_MS);
    inBackground(core, workload, tether, async ({ announce, signal }) => {
      if (!hostile) return reconcile(core, workload, announce, { signal, returning: true });
      await mark(core, workload, "error", (await tether.machine.stop()) ?? reason.message, announce);
    });
  });
}

/** Lets go of a workload's guest, and fails its open streams with `reason`. The machine is left as it is. */
export function release(workload: Workload, reason: HostlerError): void {
  const { tether } = workload;
  workload.tether = undefined;
  workload.metrics.latest = undefined;
  workload.diskTrouble = undefined;
  tether?.guest.channel.close(reason);
}

/** Runs `work` with the guest's kernel at rest, where that is not the host's own. */
export async function atRest<T>(
  core: Core,
  workload: Workload,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  const { tether } = workload;
  if (!tether?.machine.ownsKernel) return work();
  try {
    await tether.guest.quiesce(signal);
    return await work();
  } finally {
    thaw(core, workload, tether.guest, tether.machine);
  }
}

/** Has a guest's own kernel write what it has cached, before its machine ends. One that is stuck cannot hold us up for long. */
export function lastFlush({ guest }: Tether): Promise<void> {
  return guest.quiesce(AbortSignal.timeout(LAST_FLUSH_MS)).catch(() => {});
}

export interface Reconciling {
  signal?: AbortSignal;
  /** Whether its guest has just hung up. */
  returning?: boolean;
  /** Whether the change that was cut short, if any, was the sleep policy's. */
  byPolicy?: boolean;
}

/** Brings our record and our tether into line with what the driver finds. It is safe at any time. */
export async function reconcile(
  core: Core,
  workload: Workload,
  announce: Announce,
  options: Reconciling = {},
): Promise<void> {
  const { spec, machine: key, status } = workload.record;
  const found = await driverNamed(core, spec.driver).adopt(key);
  if (found.is === "running") {
    if (!workload.tether?.guest.channel.isOpen) await rejoin(core, workload, found.machine, announce, options);
    await carryOn(core, workload, options.signal);
  } else if (found.is === "paused") {
    const asleep = isResting(status) || (options.byPolicy && status === "running");
    await mark(core, workload, asleep ? "asleep" : "paused", "", announce);
  } else if (status !== "stopped" && status !== "error")
    await mark(core, workload, "error", died(found.cause), announce);
}

/** Connects to a workload's machine that was paused, was left to itself, or has booted again and is nobody's yet. */
export async function reconnect(
  core: Core,
  workload: Workload,
  spec: SandboxSpec,
  machine: Machine,
  signal?: AbortSignal,
): Promise<Guest> {
  const plugging = plugIn(core, workload, machine);
  const guest = await connectGuest(machine, signal).finally(() => plugging);
  if (!guest.channel.ready.hostler?.claimed) {
    try {
      await machine.limit(spec.limits);
      if (machine.ownsKernel) guest.syncClock();
      await guest.configure(guestSettings(workload.id, spec, true), signal);
    } catch (error) {
      // Left as it is, it would run commands as root and without its volumes.
      guest.channel.close(HostlerError.from(error));
      await machine.stop();
      throw error;
    }
  }
  thaw(core, workload, guest, machine);
  return guest;
}

async function rejoin(
  core: Core,
  workload: Workload,
  machine: Machine,
  announce: Announce,
  { signal, returning }: Reconciling,
): Promise<void> {
  const guest = await reconnect(core, workload, workload.record.spec, machine, signal).catch(async (error: unknown) => {
    if (signal?.aborted) throw error;
    // One that is merely slow keeps its processes, and a resume tries again.
    const detail = hasCode(error, "sandbox_unresponsive") ? messageOf(error) : died(await machine.stop());
    await mark(core, workload, "error", detail, announce);
  });
  if (!guest) return;
  hold(core, workload, { machine, guest }, returning);
  if (workload.record.status !== "running") core.registry.update(workload, { status: "running", detail: "" });
}

export function requestShutdown(core: Core, workload: Workload): void {
  const { tether } = workload;
  if (tether) inBackground(core, workload, tether, (context) => shutDown(core, workload, tether, context));
}

async function shutDown(
  core: Core,
  workload: Workload,
  { guest, machine }: Tether,
  { announce, reach }: ChangeContext,
): Promise<void> {
  reach("stopping");
  guest.channel.notify("core.shutdown", null);
  await within({ ms: SHUTDOWN_GRACE_MS, waitingFor: "the guest" }, guest.channel.closed).catch(() => {});
  await machine.stop();
  await mark(core, workload, "stopped", "it was shut down through its relay socket", announce);
}

function died(cause: string | undefined): string {
  return cause ?? "its guest agent was killed";
}

export async function mark(
  core: Core,
  workload: Workload,
  status: Exclude<Status, "pending" | "running" | "warm">,
  detail: string,
  announce: Announce,
): Promise<void> {
  release(workload, notRunning(workload.id, status, detail));
  if (workload.record.status === status) return;
  core.registry.update(workload, { status, detail });
  await alignLink(core, workload);
  announce(`sandbox.${status}`, workload.id, detail);
}

export function notRunning(id: string, status: string, detail: string): HostlerError {
  const why = detail ? ` (${detail})` : "";
  const state = status === "paused" || isResting(status) ? `is ${status}${why}` : `has stopped (${detail || status})`;
  return new HostlerError("sandbox_not_running", `the sandbox "${id}" ${state}; run "hostler resume ${id}"`);
}

/** Queues `work`, unless the workload has let go of `tether` by then. */
function inBackground(
  core: Core,
  workload: Workload,
  tether: Tether,
  work: (context: ChangeContext) => Promise<void>,
): void {
  if (workload.tether !== tether) return;
  const change = { caller: AGENT, operation: "reconcile", subject: workload.id } as const;
  // A failure has been logged, and there is no caller to tell.
  core.changes
    .apply(change, async (context) => (workload.tether === tether ? work(context) : undefined))
    .catch(() => {});
}
