// What this host knows of each instance's backups. The backups themselves are listed from their targets.
import type { Store, Table } from "../store.js";
import { type Mark, newestOf, orderOf } from "./backup.js";
import { keyOf, type Series } from "./series.js";

const MOST_VERDICTS = 200;

export interface TestResult {
  backup: Mark;
  storage: string;
  at: number;
  durationMs: number;
  passed: boolean;
  detail: string;
}

export interface SeriesRecord {
  /** When the series was first seen. */
  since: number;
  /** When the last backup that counts for the schedule began. */
  scheduledAt?: number | undefined;
  last?: Mark | undefined;
  /** The newest that has been restored and started. It is never pruned. */
  good?: Mark | undefined;
  /** Of the attempts since the last that worked. */
  failure?: { at: number; reason: string; count: number } | undefined;
  test?: TestResult | undefined;
}

export interface Ledger {
  series: Record<string, SeriesRecord>;
  /** Whether each tested backup passed, by its id. */
  verdicts: Record<string, boolean>;
  /** When the hub or the guest last asked for what, by who and what. */
  requests: Record<string, number[]>;
}

type SeriesKey = Pick<Series, "storage" | "set">;

/** By lineage. */
export class Ledgers {
  readonly #table: Table<Ledger>;
  readonly #known = new Map<string, Ledger>();
  #highestOrder = 0;

  constructor(store: Store) {
    this.#table = store.table("backups");
    for (const { series } of this.#table.all()) this.notice(Object.values(series).flatMap(({ last }) => last ?? []));
  }

  /** Puts every backup that is made from now on after these. */
  notice(marks: Mark[]): void {
    for (const mark of marks) if (orderOf(mark) > this.#highestOrder) this.#highestOrder = orderOf(mark);
  }

  nextOrder(now: number): number {
    this.#highestOrder = Math.max(now, this.#highestOrder + 1);
    return this.#highestOrder;
  }

  of(lineage: string): Ledger {
    const ledger = this.#known.get(lineage) ?? this.#table.get(lineage) ?? { series: {}, verdicts: {}, requests: {} };
    this.#known.set(lineage, ledger);
    return ledger;
  }

  find(lineage: string, series: SeriesKey): SeriesRecord | undefined {
    return this.of(lineage).series[keyOf(series)];
  }

  update(lineage: string, series: SeriesKey, changes: Partial<SeriesRecord>): SeriesRecord {
    const record = { since: Date.now(), ...this.find(lineage, series), ...changes };
    this.change(lineage, (ledger) => Object.assign(ledger.series, { [keyOf(series)]: record }));
    return record;
  }

  recordTest(lineage: string, test: TestResult): void {
    this.recordVerdict(lineage, test.storage, test.backup, test.passed);
    this.update(lineage, { storage: test.storage, set: "" }, { test });
  }

  recordVerdict(lineage: string, storage: string, backup: Mark, passed: boolean): void {
    const series = { storage, set: "" };
    this.change(lineage, (ledger) => {
      const verdicts = Object.entries({ ...ledger.verdicts, [backup.id]: passed });
      ledger.verdicts = Object.fromEntries(verdicts.slice(-MOST_VERDICTS));
    });
    if (passed) this.update(lineage, series, { good: newestOf([this.find(lineage, series)?.good, backup]) });
  }

  /** By target. */
  goodOf(lineage: string): Record<string, Mark> {
    const series = Object.entries(this.of(lineage).series);
    return Object.fromEntries(series.flatMap(([key, { good }]) => (good ? [[key.replace(/\/$/, ""), good]] : [])));
  }

  change(lineage: string, edit: (ledger: Ledger) => void): void {
    edit(this.of(lineage));
    this.#table.put(lineage, this.of(lineage));
  }
}
