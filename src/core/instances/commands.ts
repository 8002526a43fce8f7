// What callers can tell an instance to do.
import { abortingAt, until, within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { AGENT, type Principal } from "../authority/principal.js";
import { withGuest } from "../operations/use.js";
import { resume } from "../operations/wake.js";
import { rconOf } from "./graceful-stop.js";
import type { Instance } from "./instance.js";
import { admit, attach, cancelRestart, change, converge, halt, launch, wakeUp } from "./supervise.js";

const INPUT_MS = 10_000;
const WAKE_MS = 15 * 60_000;

function requireManaged({ id, record }: Instance): void {
  if (record.spec.launch || record.launched) return;
  throw new HostlerError(
    "invalid_request",
    `the instance "${id}" is unmanaged; give it an executable, an image or docker_compose`,
  );
}

function beginStart(instance: Instance, caller: Principal): void {
  instance.parts.core.authority.admit(caller, "start", instance.subject);
  requireManaged(instance);
  const obstacle = instance.parts.care.obstacle(instance);
  if (obstacle)
    throw new HostlerError("capacity_unavailable", `the instance "${instance.id}" cannot start: ${obstacle}`);
  if (instance.maintaining)
    throw new HostlerError("conflict", `the instance "${instance.id}" is being updated; wait for that, or stop it`);
  instance.stopping = undefined;
}

/** Resolves once it has been started, which may be before it is ready. */
export async function start(instance: Instance, caller: Principal): Promise<void> {
  beginStart(instance, caller);
  await change(instance, caller, "start", async (signal) => {
    await attach(instance, signal, true);
    const { state, id, parts } = instance;
    if (instance.current && (state === "asleep" || state === "paused")) await resume(parts.core, AGENT, id);
    else if (state !== "starting" && state !== "running") await startAfresh(instance, signal);
    else throw new HostlerError("conflict", `the instance "${id}" is already ${state}; use restart`);
  });
}

export async function restart(instance: Instance, caller: Principal): Promise<void> {
  beginStart(instance, caller);
  // The owner's way to try an image again.
  if (instance.parts.core.authority.allows(caller, "retry-rejected")) instance.update({ rejected: undefined });
  await change(instance, caller, "start", (signal) =>
    attach(instance, signal, true).then(() => startAfresh(instance, signal)),
  );
}

/** From within its queue. A start that somebody asked for is tried once, and they are told why it failed. */
export async function startAfresh(instance: Instance, signal: AbortSignal): Promise<void> {
  cancelRestart(instance);
  instance.update({ desired: "running", restarts: 0 });
  await halt(instance, signal);
  await launch(instance, signal).catch((error: unknown) => {
    if (!signal.aborted) instance.update({ desired: "stopped" });
    throw error;
  });
}

/** Nobody is there to hear of a failure, so the restart policy deals with it. */
export function restartOnSchedule(instance: Instance): Promise<void> {
  return change(instance, AGENT, "start", async (signal) => {
    if (instance.record.state !== "running") return;
    instance.update({ restarts: 0 });
    await halt(instance, signal);
    await converge(instance, signal);
  });
}

/** It overtakes whatever else is under way, and holds even if the agent dies before it is done. */
export async function stop(instance: Instance, caller: Principal, force = false): Promise<void> {
  requireManaged(instance);
  if (instance.stopping && !force) return instance.stopping;
  instance.parts.core.authority.admit(caller, "stop", instance.subject);
  instance.update({ desired: "stopped" });
  const stopping = change(instance, caller, "stop", async (signal) => {
    await attach(instance, signal, true);
    cancelRestart(instance);
    instance.update({ desired: "stopped", restarts: 0 });
    await halt(instance, signal, force);
    instance.update({ state: "stopped" });
    await admit(instance);
  }).finally(() => {
    if (instance.stopping === stopping) instance.stopping = undefined;
  });
  instance.stopping = stopping;
  return stopping;
}

/** For the sleep policy, with a server on the host. */
export function putToSleep(instance: Instance, isEmpty: () => Promise<boolean>): Promise<void> {
  return change(instance, AGENT, "sleep", async (signal) => {
    if (instance.record.state !== "running" || !(await isEmpty())) return;
    instance.update({ desired: "asleep" });
    // A port that the server has itself can be taken only once that has ended.
    const relayed = instance.record.launched?.ports.every(({ hostPort, guestPort }) => hostPort !== guestPort);
    await Promise.all([halt(instance, signal), relayed && instance.doorway?.admit("holding").catch(() => {})]);
    await admit(instance);
  });
}

/** Without `byHand`, it neither wakes the server nor keeps it awake. */
export async function sendLine(instance: Instance, line: string, signal: AbortSignal, byHand = true): Promise<void> {
  if (byHand) await rouse(instance, signal);
  const { run } = instance.current ?? {};
  if (!run) throw notRunning(instance);
  if (!run.input) throw new HostlerError("unsupported", "a compose stack has no console input; use rcon");
  if (Buffer.byteLength(line) > limits.consoleLineBytes) {
    throw new HostlerError("limit_exceeded", `a console line has at most ${limits.consoleLineBytes} bytes`);
  }
  const deadline = { ms: INPUT_MS, waitingFor: "the server to read its console", signal };
  await abortingAt(deadline, async (bounded) => run.input?.(Buffer.from(`${line}\n`), bounded));
}

/** An unmanaged instance can have RCON too. */
export async function rcon(instance: Instance, command: string, signal: AbortSignal, byHand = true): Promise<string> {
  const client = rconOf(instance);
  if (byHand) await rouse(instance, signal);
  return client.send(command, signal);
}

/** A call counts as activity, and one for a sleeping server waits until that is ready. */
async function rouse(instance: Instance, signal: AbortSignal): Promise<void> {
  instance.load.touch();
  const { core } = instance.parts;
  if (instance.state === "asleep" && instance.current)
    return withGuest(core, core.authority.asAgent(instance.id), signal, async () => {});
  if (instance.record.desired !== "asleep") return;
  const deadline = { ms: WAKE_MS, waitingFor: `the instance "${instance.id}" to wake`, signal };
  await within(deadline, wakeUp(instance));
  await until(deadline, () => instance.record.state !== "starting");
}

export function notRunning({ id, state }: Instance): HostlerError {
  return new HostlerError("sandbox_not_running", `the instance "${id}" is ${state}; run "hostler start ${id}"`);
}

export function noWayIn(id: string): HostlerError {
  const wayOut = 'use "pct" as root on its node';
  return new HostlerError("unsupported", `Proxmox gives Hostler no commands, console or files in "${id}"; ${wayOut}`);
}
