// When a series is next to be backed up, and tested.
import { nextTime } from "../instances/timetable.js";
import type { SeriesRecord } from "./ledger.js";
import type { Series } from "./series.js";

const HOUR_MS = 3_600_000;
const FIRST_RETRY_MS = 60_000;
/** A time this far ahead means that the clock has been set back. */
const SKEW_MS = 60_000;
const NEVER = Number.POSITIVE_INFINITY;

/** It counts from the last one, so however many were missed, one is due. Nothing waits over an hour for its first. */
export function dueAt({ when }: Series, { since, scheduledAt }: SeriesRecord, now: number): number {
  if (!when) return NEVER;
  const from = scheduledAt ?? since;
  if (from > now + SKEW_MS) return now;
  if ("cron" in when) return nextTime(when, from, from);
  return from + (scheduledAt ? when.everyMs : Math.min(when.everyMs, HOUR_MS));
}

/** As `dueAt`, but later after failures. */
export function attemptAt(series: Series, record: SeriesRecord, now: number): number {
  const due = dueAt(series, record, now);
  const { failure } = record;
  if (!failure || failure.at > now) return due;
  const period = series.when && "everyMs" in series.when ? series.when.everyMs : HOUR_MS;
  return Math.max(due, failure.at + Math.min(FIRST_RETRY_MS * 2 ** (failure.count - 1), period, HOUR_MS));
}

export function isOverdue(series: Series, record: SeriesRecord, now: number): boolean {
  return now > dueAt(series, record, now) + HOUR_MS;
}

/** The first comes an hour after the first backup, and one that failed is tried again within a day. */
export function testAt({ testEveryMs }: Series, { since, last, test }: SeriesRecord, now: number): number {
  if (testEveryMs === 0 || !last) return NEVER;
  if (!test) return Math.min(last.at, since + HOUR_MS) + Math.min(testEveryMs, HOUR_MS);
  if (test.at > now + SKEW_MS) return now;
  return test.at + (test.passed ? testEveryMs : Math.min(testEveryMs, 24 * HOUR_MS));
}

/** Tests take turns, so one may wait for hours with nothing wrong. */
export function isTestOverdue(series: Series, record: SeriesRecord, now: number): boolean {
  return now > testAt(series, record, now) + 6 * HOUR_MS;
}

/** Whether two of its backups, or two of its tests, can be less than an hour apart. */
export function isFrequent({ when, testEveryMs }: Series, now: number): boolean {
  if (testEveryMs > 0 && testEveryMs < HOUR_MS) return true;
  if (!when || "everyMs" in when) return when !== undefined && when.everyMs < HOUR_MS;
  // A pattern has the same times on each of its days, so a day's worth of them shows its shortest gap.
  for (let count = 0, at = nextTime(when, now, 0); count <= 24 && at < NEVER; count++) {
    const next = nextTime(when, at, 0);
    if (next - at < HOUR_MS) return true;
    at = next;
  }
  return false;
}
