import { messageOf } from "../../wire/errors.js";
import { NEVER_SLEEP, PRESSED_IDLE_MS, type Sleeper } from "../sleep-policy.js";
import { putToSleep, rcon, restartOnSchedule, sendLine } from "./commands.js";
import type { Instance } from "./instance.js";
import { hasBeenEmpty, runsOnHost } from "./ports.js";
import type { ScheduleEntry } from "./spec.js";
import { Timetable } from "./timetable.js";

const COMMAND_MS = 60_000;

/** What is done for running instances each second: their schedules, and the sleep of those on the host. */
export class InstanceRounds {
  readonly #timetables = new WeakMap<Instance, Timetable>();
  readonly #surveying = new WeakSet<Instance>();

  visit(instance: Instance, now: number): void {
    const { spec, state } = instance.record;
    if (state !== "running" || spec.schedule.length + spec.sleepAfterSec === 0) return;
    const due = this.#timetableOf(instance, now).take(now);
    // One that sleeps has nobody to tell, and no need of a restart.
    if (due.length > 0 && instance.state === "running") void perform(instance, due);
    if (this.#maySleep(instance)) void this.#sleepIfEmpty(instance, spec.sleepAfterSec * 1000);
  }

  /** How a server on the host stands, as of the last round. */
  sleeperOf(instance: Instance): Sleeper | undefined {
    if (instance.record.state !== "running" || !runsOnHost(instance) || instance.spec.sleepAfterSec === 0)
      return undefined;
    const policy = { ...NEVER_SLEEP, sleepAfterSec: instance.spec.sleepAfterSec };
    const { idleMs } = instance.load;
    return {
      policy,
      status: "running",
      idleMs,
      dwellMs: idleMs,
      giveWay: () => this.#sleepIfEmpty(instance, PRESSED_IDLE_MS),
    };
  }

  #maySleep(instance: Instance): boolean {
    return instance.spec.sleepAfterSec > 0 && runsOnHost(instance) && !this.#surveying.has(instance);
  }

  async #sleepIfEmpty(instance: Instance, ms: number): Promise<void> {
    const isEmpty = (): Promise<boolean> => hasBeenEmpty(instance, ms);
    this.#surveying.add(instance);
    try {
      if ((await isEmpty()) && !instance.maintaining) await putToSleep(instance, isEmpty);
    } catch {
      instance.load.touch();
    } finally {
      this.#surveying.delete(instance);
    }
  }

  /** Intervals count from the start of the run. */
  #timetableOf(instance: Instance, now: number): Timetable {
    const { spec, startedAt } = instance.record;
    const known = this.#timetables.get(instance);
    if (known?.entries === spec.schedule && known.origin === startedAt) return known;
    const timetable = new Timetable(spec.schedule, startedAt, now);
    this.#timetables.set(instance, timetable);
    return timetable;
  }
}

/** In the order of the file. None of it counts as a player's activity. */
async function perform(instance: Instance, actions: ScheduleEntry["action"][]): Promise<void> {
  for (const action of actions) {
    const signal = AbortSignal.timeout(COMMAND_MS);
    try {
      if (action.is === "console") await sendLine(instance, action.command, signal, false);
      else if (action.is === "rcon") await rcon(instance, action.command, signal, false);
      else await restartOnSchedule(instance);
    } catch (error) {
      instance.console.say(
        `a scheduled ${action.is === "restart" ? "restart" : "command"} failed: ${messageOf(error)}`,
      );
    }
  }
}
