// Which backups of a series have had their time.
import type { Retention } from "../../storage/targets/target.js";
import { type Backup, oldestFirst } from "./backup.js";

const DAY_MS = 86_400_000;
/** What somebody has asked for lasts at least this long, whatever comes after it. */
const ASKED_FOR_MS = 7 * DAY_MS;

type Dated = Pick<Backup, "id" | "at" | "order" | "cause">;

/** In the host's time zone. Weeks begin on Monday. */
const PERIODS: Record<keyof Retention, (date: Date, index: number) => unknown> = {
  last: (_, index) => index,
  hourly: (date) => `${date.toDateString()} ${date.getHours()}`,
  daily: (date) => date.toDateString(),
  weekly: (date) => new Date(date.getFullYear(), date.getMonth(), date.getDate() - ((date.getDay() + 6) % 7)).getTime(),
  monthly: (date) => 12 * date.getFullYear() + date.getMonth(),
  yearly: (date) => date.getFullYear(),
};
const RULES = Object.keys(PERIODS) as (keyof Retention)[];

export function keepsAll(keep: Retention): boolean {
  return RULES.every((rule) => !keep[rule]);
}

/** Whether there could be a backup that `before` keeps and `after` does not. */
export function isShorter(after: Retention, before: Retention): boolean {
  if (keepsAll(after)) return false;
  if (keepsAll(before) || (after.last && !before.last)) return true;
  return RULES.some((rule) => (after[rule] ?? 0) < (before[rule] ?? 0));
}

/** Each rule keeps the newest of each of its latest periods that have a backup. */
function keptBy(keep: Retention, backups: Dated[]): Dated[] {
  const newestFirst = backups.toSorted((a, b) => oldestFirst(b, a));
  return RULES.flatMap((rule) => {
    const periods = new Map<unknown, Dated>();
    for (const [index, backup] of newestFirst.entries()) {
      const period = PERIODS[rule](new Date(backup.at), index);
      if (periods.size < (keep[rule] ?? 0) && !periods.has(period)) periods.set(period, backup);
    }
    return [...periods.values()];
  });
}

/** Those that the hub or a guest asked for are counted apart, so that no number of them pushes out another. */
export function expired<T extends Dated>(backups: T[], keep: Retention, now: number, spared: string[]): T[] {
  if (keepsAll(keep)) return [];
  const requested = backups.filter(({ cause }) => cause === "request");
  const others = backups.filter(({ cause }) => cause !== "request");
  const kept = new Set([...keptBy(keep, others), ...keptBy(keep, requested)]);
  const isFresh = ({ at, cause }: Dated): boolean =>
    now - at < ASKED_FOR_MS && (cause === "request" || (cause === "owner" && !keep.last));
  return backups.filter((backup) => !kept.has(backup) && !isFresh(backup) && !spared.includes(backup.id));
}
