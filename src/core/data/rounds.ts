// What is done for data without anybody asking: backups, restore tests, and the upkeep of their targets.
import { messageOf } from "../../wire/errors.js";
import { AGENT } from "../authority/principal.js";
import type { Instance } from "../instances/instance.js";
import { backUpAll, declaredSeries, occasion } from "./back-up.js";
import { checkStorage, lastCheckOf, recordCheck } from "./checks.js";
import type { Data } from "./data.js";
import { restoreTest } from "./restore-test.js";
import { attemptAt, isOverdue, testAt } from "./schedule.js";
import { keyOf, type Series } from "./series.js";

const ROUND_MS = 1000;
const BACKUPS_AT_ONCE = 2;
const CHECK_EVERY_MS = 86_400_000;
const CHECKED_PERCENT = 2;
/** A guest that has asked lately whether a backup is due gets this long to quiesce and start it itself. */
const GUESTS_TURN_MS = 10 * 60_000;
const TEST_RETRY_MS = 3_600_000;

export class DataRounds {
  /** When each guest last asked. */
  readonly asked = new WeakMap<Instance, number>();
  readonly #reported = new Set<string>();
  readonly #untestable = new Map<string, number>();
  #backups = 0;
  #testing = false;
  #checking = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly data: Data) {}

  start(): void {
    this.#timer = setInterval(() => this.#round(Date.now()), ROUND_MS);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #round(now: number): void {
    const { instances, core, targets } = this.data;
    if (core.authority.isDraining || core.authority.probation) return;
    try {
      const waiting = instances.all().flatMap((instance) => this.#visit(instance, now) ?? []);
      // The longest wait first, or those late in the list would never have their turn on a busy host.
      for (const { instance, due } of waiting
        .sort((a, b) => a.since - b.since)
        .slice(0, BACKUPS_AT_ONCE - this.#backups)) {
        this.#backups++;
        backUpAll(this.data, instance, due, occasion(this.data, "schedule"))
          .catch(() => {})
          .finally(() => this.#backups--);
      }
      for (const { spec, state } of targets.all()) if (state === "attached") this.#tend(spec.id, now);
    } catch (err) {
      core.log.warn({ err }, "could not look at the backups' schedules");
    }
  }

  #visit(instance: Instance, now: number): { instance: Instance; due: Series[]; since: number } | undefined {
    const { ledgers, core } = this.data;
    const { spec, lineage, removal } = instance.record;
    if (removal || (spec.backups.length === 0 && !spec.holdings.some(({ bulk }) => bulk))) return undefined;
    const grace = now - (this.asked.get(instance) ?? 0) < GUESTS_TURN_MS ? GUESTS_TURN_MS : 0;
    let since = now;
    const due = declaredSeries(this.data, instance).filter((series) => {
      const record = ledgers.find(lineage, series) ?? ledgers.update(lineage, series, {});
      const key = `${lineage}/${keyOf(series)}`;
      if (!isOverdue(series, record, now)) this.#reported.delete(key);
      else if (record.failure && !this.#reported.has(key)) {
        this.#reported.add(key);
        core.events.publish("backup.overdue", instance.id, `on ${series.storage}: ${record.failure.reason}`);
      }
      if (testAt(series, record, now) <= now) this.#test(instance, series, key, now);
      const at = attemptAt(series, record, now) + grace;
      since = Math.min(since, at);
      return at <= now;
    });
    return due.length > 0 && instance.backingUp === 0 ? { instance, due, since } : undefined;
  }

  #test(instance: Instance, { storage }: Series, key: string, now: number): void {
    if (this.#testing || !instance.wanted || now < (this.#untestable.get(key) ?? 0)) return;
    this.#testing = true;
    restoreTest(this.data, AGENT, instance, { from: storage })
      .catch((error: unknown) => {
        this.#untestable.set(key, Date.now() + TEST_RETRY_MS);
        this.data.core.events.publish("restore_test.failed", instance.id, messageOf(error));
      })
      .finally(() => {
        this.#testing = false;
      });
  }

  #tend(storage: string, now: number): void {
    if (this.#checking) return;
    const last = lastCheckOf(this.data, storage);
    if (!last) recordCheck(this.data, storage, "");
    if (!last || Math.abs(now - last.at) < CHECK_EVERY_MS) return;
    this.#checking = true;
    void checkStorage(this.data, storage, CHECKED_PERCENT)
      .catch(() => {})
      .finally(() => {
        this.#checking = false;
      });
  }
}
