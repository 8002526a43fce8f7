// How each instance's backups stand, from what this host has recorded.
import type { Check } from "../driver.js";
import type { Instance } from "../instances/instance.js";
import { declaredSeries } from "./back-up.js";
import { newestOf, SNAPSHOTS } from "./backup.js";
import { lastCheckOf } from "./checks.js";
import type { Data } from "./data.js";
import type { SeriesRecord } from "./ledger.js";
import { dueAt, isOverdue, isTestOverdue } from "./schedule.js";
import { keyOf } from "./series.js";

export interface SeriesStatus extends Omit<SeriesRecord, "since" | "scheduledAt"> {
  instance: string;
  storage: string;
  set: string;
  dueAt: number | undefined;
  overdue: boolean;
  testOverdue: boolean;
  /** What needs its owner's attention. Empty if nothing does. */
  problem: string;
}

export function statusOf(data: Data, instance: Instance, now = Date.now()): SeriesStatus[] {
  const declared = new Map(declaredSeries(data, instance).map((series) => [keyOf(series), series]));
  const records = data.ledgers.of(instance.record.lineage).series;
  const keys = new Set([...declared.keys(), ...Object.keys(records).filter((key) => records[key]?.last)]);
  return [...keys].flatMap((key) => {
    const [, storage = "", set = ""] = /^([^/]*)\/(.*)$/s.exec(key) ?? [];
    if (storage === SNAPSHOTS) return [];
    const [series, record = { since: now }] = [declared.get(key), records[key]];
    const { last, good, failure, test }: SeriesRecord = record;
    const overdue = series !== undefined && isOverdue(series, record, now);
    const due = series?.when && dueAt(series, record, now);
    const problems = [
      failure &&
        series &&
        `the last ${failure.count > 1 ? `${failure.count} backups` : "backup"} failed: ${failure.reason}`,
      overdue && "it is overdue",
      test?.passed === false && `its restore test failed: ${test.detail}`,
    ];
    return {
      instance: instance.id,
      storage,
      set,
      last,
      good,
      failure,
      test,
      dueAt: due,
      overdue,
      testOverdue: series !== undefined && Boolean(instance.wanted) && isTestOverdue(series, record, now),
      problem: problems.filter(Boolean).join("; "),
    };
  });
}

/** When its newest backup was made, and its newest good one. */
export function agesOf(data: Data, { record }: Instance): { lastAt: number | undefined; goodAt: number | undefined } {
  const records = Object.entries(data.ledgers.of(record.lineage).series).filter(
    ([key]) => key.endsWith("/") && key !== `${SNAPSHOTS}/`,
  );
  const newest = (mark: "last" | "good"): number | undefined => newestOf(records.map(([, series]) => series[mark]))?.at;
  return { lastAt: newest("last"), goodAt: newest("good") };
}

/** For `hostler doctor`. */
export function dataChecks(data: Data): Check[] {
  const storage = data.targets.all().map(({ spec, state, detail, path }): Check => {
    const problem = (state !== spec.state && `${state}: ${detail}`) || lastCheckOf(data, spec.id)?.problem;
    return {
      name: `storage ${spec.id}`,
      status: problem ? "missing" : "ok",
      detail: problem || `${state} ${path}`.trim(),
    };
  });
  const backups = data.instances
    .all()
    .flatMap((instance) => statusOf(data, instance))
    .filter(({ problem }) => problem)
    .map(
      ({ instance, storage, problem }): Check => ({
        name: `backup ${instance}`,
        status: "missing",
        detail: `on ${storage}, ${problem}`,
      }),
    );
  const code: Check = { name: "recovery code", status: "limited", detail: UNSHOWN_CODE };
  return [...storage, ...backups, ...(data.repositories.hasUnshownCode ? [code] : [])];
}

export const UNSHOWN_CODE =
  'without its recovery code, the backups are lost with this machine; run "hostler backup recovery-code", and keep that elsewhere';
