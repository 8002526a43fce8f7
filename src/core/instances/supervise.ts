// The life of an instance's runs. Everything exported here is called from within the instance's queue.
import { statSync } from "node:fs";
import { abortingAt, LONGEST_TIMER_MS, until, within } from "../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import type { Operation } from "../authority/authority.js";
import { AGENT, type Principal } from "../authority/principal.js";
import { askToEnd } from "./graceful-stop.js";
import type { Instance, Watched } from "./instance.js";
import { admitVisitors, applySleepPolicy } from "./ports.js";
import { isReadyAtOnce, pollReadiness, TextSeeker } from "./readiness.js";
import { afterExit } from "./restart-policy.js";
import type { Exit, Run } from "./runner.js";
import { isDelegated, type Launch } from "./spec.js";

/** What is left of a server whose main program has ended gets this long after its signal. */
const LEFTOVERS_MS = 5000;
const RETRY_MS = 5000;
const LAST_OUTPUT_MS = 1000;

/** It begins by settling what a crash left. Whatever a failure leaves, the instance is moved on from there a little later. */
export function change<T>(
  instance: Instance,
  caller: Principal,
  operation: Operation,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const { core, care } = instance.parts;
  const settle = async (signal: AbortSignal): Promise<void> => {
    if (!instance.isSettled) await care.settle(instance, signal);
  };
  const attempt = async (signal: AbortSignal, overtaken: Promise<unknown>): Promise<T> => {
    if (instance.isGone) throw new HostlerError("not_found", `the instance "${instance.id}" has just been removed`);
    try {
      const isNew = instance.isBeingBorn;
      instance.isBeingBorn = false;
      if (isNew) return await work(signal);
      if (!instance.isSettled) await within({ ms: LONGEST_TIMER_MS, waitingFor: "a change", signal }, overtaken);
      // Nothing may keep a server from being stopped.
      await settle(signal).catch((error: unknown) => (operation === "stop" ? undefined : Promise.reject(error)));
      return await work(signal);
    } catch (error) {
      clearTimeout(instance.retry);
      if (signal.aborted) throw error;
      instance.retry = setTimeout(() => convergeLater(instance), RETRY_MS).unref();
      await settle(signal).catch((err: unknown) => core.log.warn({ subject: instance.id, err }, "could not settle"));
      throw error;
    }
  };
  return core.changes.apply({ caller, operation, subject: instance.subject }, ({ signal }) => {
    const result = attempt(signal, instance.changing);
    instance.changing = Promise.allSettled([instance.changing, result]).then(() => {});
    return result;
  });
}

/** Queues a step towards what is desired. A failure has been logged, and there is no caller to tell. */
export function convergeLater(instance: Instance): Promise<void> {
  return change(instance, AGENT, "supervise", (signal) => converge(instance, signal)).catch(() => {});
}

/** Safe at any time. */
export async function converge(instance: Instance, signal: AbortSignal): Promise<void> {
  await attach(instance, signal);
  const { desired, state } = instance.record;
  const alive = state === "starting" || state === "running";
  const obstacle = instance.parts.care.obstacle(instance);
  if (instance.current && (!alive || desired !== "running" || obstacle)) await halt(instance, signal);
  if (obstacle && desired !== "stopped") {
    instance.update({ state: "stopped", detail: obstacle });
    return admit(instance);
  }
  if (!instance.current && instance.record.desired === "asleep") instance.update({ state: "asleep" });
  if (instance.record.desired !== "running" || instance.current || instance.backOff) return admit(instance);
  try {
    await launch(instance, signal);
  } catch (error) {
    // An agent that takes no changes for now is no crash of the server's.
    if (!signal.aborted && !hasCode(error, "host_draining")) judge(instance, { detail: messageOf(error) }, 0);
    throw error;
  }
}

export function launch(instance: Instance, signal: AbortSignal): Promise<void> {
  const launching = instance.parts.care.start(instance, signal, (...wanted) => startRun(instance, signal, ...wanted));
  instance.launching = launching.catch(() => {});
  return launching;
}

async function startRun(
  instance: Instance,
  signal: AbortSignal,
  wanted: Launch,
  added: Partial<Launch>,
): Promise<void> {
  const { spec, parts, id } = instance;
  const logOffset = (spec.ready.logFile && statSync(spec.ready.logFile, { throwIfNoEntry: false })?.size) || 0;
  const fresh = { startedAt: Date.now(), askedAt: undefined, updating: undefined, exitCode: undefined, detail: "" };
  instance.update({ state: "starting", launched: wanted, ...fresh });
  try {
    await admit(instance);
    const run = await parts.runners[wanted.driver].start(id, { ...wanted, ...added } as Launch, signal);
    instance.update({ startedAt: run.startedAt });
    instance.console.say("started");
    watch(instance, run, logOffset);
  } catch (error) {
    // Whoever cut it short, be it a stop or the next agent, finds what there is of it.
    if (signal.aborted) instance.searched = false;
    else {
      instance.update({ state: "stopped", launched: undefined, detail: messageOf(error) });
      await admit(instance).catch(() => {});
    }
    throw error;
  }
  await applySleepPolicy(instance);
}

/** Takes over a run that we do not have in hand. With `byHand`, also a stack or a guest that somebody else has started. */
export async function attach(instance: Instance, signal: AbortSignal, byHand = false): Promise<void> {
  // One that was overtaken may still be unwinding.
  await within({ ms: LONGEST_TIMER_MS, waitingFor: "an earlier start", signal }, instance.launching);
  const { launched, spec, startedAt, state } = instance.record;
  const from = launched ?? spec.launch;
  const canStartByHand = from?.driver === "compose" || isDelegated(from);
  if (!from || instance.current || (instance.searched && !(byHand && canStartByHand))) return;
  let run = await instance.parts.runners[from.driver].adopt(instance.id, from, signal, startedAt);
  if (run && state === "starting" && !canStartByHand && (await isHollow(run))) {
    await run.finish().finally(() => run?.release());
    run = undefined;
  }
  instance.searched = true;
  if (run) {
    const unasked = { state: "running", desired: spec.state ?? "running", askedAt: undefined, detail: "" } as const;
    instance.update({ launched: from, startedAt: run.startedAt, ...(!launched && unasked) });
    watch(instance, run, 0);
  } else if (launched) instance.update({ state: state === "crashed" ? state : "stopped", launched: undefined });
}

/** A start that was cut short can leave a machine or a keeper with no server in it. That is neither running nor a crash. */
async function isHollow(run: Run): Promise<boolean> {
  if (await run.lingers()) return false;
  return within({ ms: LEFTOVERS_MS, waitingFor: "its exit" }, run.ended).then(
    ({ code }) => code === undefined,
    () => false,
  );
}

/** Ends the current run: gracefully within its budget, unless `force`, and then by a kill of all that is left. */
export async function halt(instance: Instance, signal: AbortSignal, force = false): Promise<void> {
  const { current } = instance;
  if (!current) return;
  const { run } = current;
  if (["stopped", "crashed"].includes(instance.record.state)) {
    if (!force && (await run.lingers())) await endLeftovers(instance, run, signal);
    return finish(instance, current);
  }
  const forSleep = instance.record.desired === "asleep";
  instance.update({ state: "stopping", detail: "" });
  const exit = force ? undefined : await askToEnd(instance, run, signal);
  await finish(instance, current, exit !== undefined);
  const detail = exit
    ? ""
    : force
      ? "it was killed"
      : `it was killed, as it had not ended after ${instance.spec.stop.budgetMs / 1000} s`;
  instance.console.say(detail || "stopped");
  // Also if a player has come meanwhile, whose packets are being held.
  const asleep = forSleep && instance.record.desired !== "stopped";
  // A failure shows, and is tried again, when its ports are next brought into line.
  if (asleep) await instance.doorway?.admit("holding").catch(() => {});
  instance.update({ state: asleep ? "asleep" : "stopped", exitCode: exit?.code, detail });
}

export function cancelRestart(instance: Instance): void {
  clearTimeout(instance.backOff);
  instance.backOff = undefined;
}

/** Lets go of its run, and leaves that as it is. */
export function letGo(instance: Instance): void {
  instance.current?.attention.abort();
  instance.current?.run.release();
  instance.rcon?.close();
  [instance.current, instance.rcon] = [undefined, undefined];
}

export async function wakeUp(instance: Instance): Promise<void> {
  if (instance.record.desired !== "asleep") return;
  instance.update({ desired: "running" });
  await convergeLater(instance);
}

export function admit(instance: Instance): Promise<void> {
  return admitVisitors(instance, () => void wakeUp(instance));
}

function watch(instance: Instance, run: Run, logOffset: number): void {
  const { ready } = instance.spec;
  const attention = new AbortController();
  const isStarting = (): boolean => instance.current?.run === run && instance.record.state === "starting";
  const polling = new AbortController();
  attention.signal.addEventListener("abort", () => polling.abort());
  const becomeReady = (detail = ""): void => {
    polling.abort();
    if (!isStarting()) return;
    instance.load.touch();
    instance.update({ state: "running", detail });
    if (instance.doorway) void convergeLater(instance);
  };
  const seeker = new TextSeeker(ready.lines);
  const seek = (data: Uint8Array): void => (isStarting() && seeker.finds(data) ? becomeReady() : undefined);
  instance.current = { run, attention, recorded: instance.console.record(run, seek, attention.signal).catch(() => {}) };

  if (isReadyAtOnce(ready)) becomeReady();
  else if (isStarting()) {
    pollReadiness(ready, run, instance.parts.games, logOffset, polling.signal).then(
      (seen) => becomeReady(seen ? "" : "it never gave its sign of being ready"),
      () => {},
    );
  }
  void run.ended.then((exit) => {
    const { state, startedAt } = instance.record;
    if (instance.current?.run !== run || (state !== "starting" && state !== "running")) return;
    // Told at once. Clearing up can take seconds, and waits its turn.
    judge(instance, exit, state === "running" ? Date.now() - startedAt : 0);
    void convergeLater(instance);
  });
}

function judge(instance: Instance, exit: Exit, ranMs: number): void {
  const { restartInMs, ...verdict } = afterExit(instance.spec.restart, instance.record.restarts, exit, ranMs);
  const again = restartInMs !== undefined && instance.record.desired === "running";
  instance.update({ gaveUp: false, ...verdict, exitCode: exit.code, desired: again ? "running" : "stopped" });
  if (!instance.current) instance.console.say(verdict.detail);
  cancelRestart(instance);
  if (!again) return;
  instance.backOff = setTimeout(() => {
    instance.backOff = undefined;
    void convergeLater(instance);
  }, restartInMs).unref();
}

async function endLeftovers({ spec, record }: Instance, run: Run, signal: AbortSignal): Promise<void> {
  // Without an exit code the server itself may be among them, and so may be a stack's database.
  const precious = record.exitCode === undefined || record.launched?.driver === "compose";
  const ms = precious ? spec.stop.budgetMs : Math.min(LEFTOVERS_MS, spec.stop.budgetMs);
  await abortingAt({ ms, waitingFor: "its other processes to end", signal }, async (budget) => {
    await run.interrupt(spec.stop.signal, ms, budget);
    await until({ ms, waitingFor: "its other processes to end", signal: budget }, async () => !(await run.lingers()));
  }).catch(() => signal.throwIfAborted());
}

async function finish(instance: Instance, { run, recorded }: Watched, hasEnded = true): Promise<void> {
  if (hasEnded) await within({ ms: LAST_OUTPUT_MS, waitingFor: "its last output" }, recorded).catch(() => {});
  await run.finish();
  letGo(instance);
  const { state, detail } = instance.record;
  if (state !== "stopping") instance.console.say(detail);
  instance.update({ launched: undefined });
}
