// What this host knows of each instance's backups. The backups themselves are listed from their targets.
import type { Store, Table } from "../store.js";
import { keyOf, type Series } from "./series.js";

const MOST_VERDICTS = 200;

export interface Mark {
  id: string;
  /** When the backup was made, in Unix milliseconds. */
  at: number;
}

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

  constructor(store: Store) {
    this.#table = store.table("backups");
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
    const series = { storage: test.storage, set: "" };
    const { good } = this.find(lineage, series) ?? {};
    this.change(lineage, (ledger) => {
      const verdicts = Object.entries({ ...ledger.verdicts, [test.backup.id]: test.passed });
      ledger.verdicts = Object.fromEntries(verdicts.slice(-MOST_VERDICTS));
    });
    const better = test.passed && test.backup.at >= (good?.at ?? 0);
    this.update(lineage, series, { test, good: better ? test.backup : good });
  }

  change(lineage: string, edit: (ledger: Ledger) => void): void {
    edit(this.of(lineage));
    this.#table.put(lineage, this.of(lineage));
  }
}
