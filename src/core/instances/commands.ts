// What callers can tell an instance to do.
import { abortingAt } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { AGENT, type Caller } from "../gate.js";
import { withGuest } from "../operations/use.js";
import { rconOf } from "./graceful-stop.js";
import type { Instance } from "./instance.js";
import { admit, cancelRestart, change, halt, launch } from "./supervise.js";

const INPUT_MS = 10_000;

function requireManaged({ id, record }: Instance): void {
  if (record.spec.launch || record.launched) return;
  throw new HostlerError(
    "invalid_request",
    `the instance "${id}" is unmanaged; give it an executable, an image or docker_compose`,
  );
}

/** Resolves once it has been started, which may be before it is ready. */
export async function start(instance: Instance, caller: Caller): Promise<void> {
  requireManaged(instance);
  instance.stopping = undefined;
  await change(instance, caller, "start", async (signal) => {
    if (["asleep", "paused"].includes(instance.state) && instance.current)
      return void (await instance.current.run.lingers());
    const { state } = instance.record;
    if (state === "starting" || state === "running") {
      throw new HostlerError("conflict", `the instance "${instance.id}" is already ${state}; use restart`);
    }
    await startAfresh(instance, signal);
  });
}

export async function restart(instance: Instance, caller: Caller): Promise<void> {
  requireManaged(instance);
  instance.stopping = undefined;
  await change(instance, caller, "start", (signal) => startAfresh(instance, signal));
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

/** It overtakes whatever else is under way, and holds even if the agent dies before it is done. */
export async function stop(instance: Instance, caller: Caller, force = false): Promise<void> {
  requireManaged(instance);
  if (instance.stopping && !force) return instance.stopping;
  instance.parts.core.gate.admit("stop");
  instance.update({ desired: "stopped" });
  const stopping = change(instance, caller, "stop", async (signal) => {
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
    if (instance.record.launched?.ports.every(({ hostPort, guestPort }) => hostPort !== guestPort))
      await instance.doorway?.admit("holding");
    await halt(instance, signal);
    // A player came while it was stopping.
    if (instance.record.desired === "running") instance.update({ state: "asleep" });
    await admit(instance);
  });
}

/** `byHand` counts as activity. */
export async function sendLine(instance: Instance, line: string, signal: AbortSignal, byHand = true): Promise<void> {
  const { run } = instance.current ?? {};
  if (!run) throw notRunning(instance);
  if (!run.input) throw new HostlerError("unsupported", "a compose stack has no console input; use rcon");
  if (Buffer.byteLength(line) > limits.consoleLineBytes) {
    throw new HostlerError("limit_exceeded", `a console line has at most ${limits.consoleLineBytes} bytes`);
  }
  if (byHand) instance.load.touch();
  const deadline = { ms: INPUT_MS, waitingFor: "the server to read its console", signal };
  await abortingAt(deadline, async (bounded) => run.input?.(Buffer.from(`${line}\n`), bounded));
}

/** An unmanaged instance can have RCON too. */
export async function rcon(instance: Instance, command: string, signal: AbortSignal, byHand = true): Promise<string> {
  const client = rconOf(instance);
  if (byHand) instance.load.touch();
  if (instance.state === "asleep" && !instance.current) throw notRunning(instance);
  if (instance.state === "asleep") await withGuest(instance.parts.core, instance.id, signal, async () => {});
  return client.send(command, signal);
}

export function notRunning({ id, state }: Instance): HostlerError {
  return new HostlerError("sandbox_not_running", `the instance "${id}" is ${state}; run "hostler start ${id}"`);
}
