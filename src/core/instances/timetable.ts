import { Cron } from "croner";
import type { ScheduleEntry } from "./spec.js";

/** Something that was due longer ago than this, because the clock was set or the host slept, is left out. */
const LATEST_MS = 5 * 60_000;

/** In the host's time zone. Throws for a bad pattern. Intervals count from `origin`. */
export function nextTime(when: ScheduleEntry["when"], after: number, origin: number): number {
  if ("cron" in when) return new Cron(when.cron).nextRun(new Date(after))?.getTime() ?? Number.POSITIVE_INFINITY;
  return origin + (Math.floor((after - origin) / when.everyMs) + 1) * when.everyMs;
}

/** When each entry of a schedule is next due. */
export class Timetable {
  readonly #due: number[];

  constructor(
    readonly entries: readonly ScheduleEntry[],
    readonly origin: number,
    now: number,
  ) {
    this.#due = entries.map(({ when }) => nextTime(when, Math.max(now, origin), origin));
  }

  /** Each comes once, however long ago the last call was. */
  take(now: number): ScheduleEntry["action"][] {
    return this.entries.flatMap(({ when, action }, index) => {
      const due = this.#due[index] ?? 0;
      if (now < due) return [];
      this.#due[index] = nextTime(when, now, this.origin);
      return now - due <= LATEST_MS ? [action] : [];
    });
  }
}
