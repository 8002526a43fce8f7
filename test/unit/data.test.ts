import fc from "fast-check";
import { expect, it } from "vitest";
import { choose } from "../../src/core/data/catalogue.js";
import { Ledgers } from "../../src/core/data/ledger.js";
import { expired, isShorter } from "../../src/core/data/retention.js";
import { attemptAt, dueAt, isOverdue } from "../../src/core/data/schedule.js";
import { Drift } from "../../src/core/desired/drift.js";
import { HostlerError } from "../../src/wire/errors.js";
import { formatJob, parseJob } from "../../src/wire/job.js";

const [HOUR, DAY] = [3_600_000, 86_400_000];
const NOW = new Date(2030, 5, 15, 12).getTime();
const SEEDED = { seed: 1, numRuns: 300 };

const history = (...causes) =>
  fc
    .uniqueArray(fc.record({ hours: fc.nat(20_000), cause: fc.constantFrom(...causes) }), {
      selector: ({ hours }) => hours,
      maxLength: 40,
    })
    .map((all) =>
      all.map(({ hours, cause }) => ({ id: `${cause}${hours}`, at: NOW - (hours * HOUR) / 4 - causes.length, cause })),
    );
const retention = fc.dictionary(fc.constantFrom("last", "hourly", "daily", "weekly", "monthly", "yearly"), fc.nat(5));
const ids = (backups) => backups.map(({ id }) => id);

it("keeps the newest of each day and month", () => {
  const backups = Array.from({ length: 4 * 60 }, (_, index) => ({
    id: `${index}`,
    at: NOW - index * 6 * HOUR,
    cause: "schedule",
  }));
  const gone = new Set(expired(backups, { daily: 3, monthly: 2 }, NOW, ["100"]));
  expect(
    backups.filter((each) => !gone.has(each)).map(({ at }) => new Date(at).toLocaleString("sv").slice(5, 13)),
  ).toEqual(["06-15 12", "06-14 18", "06-13 18", "05-31 18", "05-21 12"]);
});

it("lets no requested backup push out another kind, and no longer retention lose one", () => {
  fc.assert(
    fc.property(
      history("schedule", "owner"),
      history("request"),
      retention,
      retention,
      (own, requested, keep, other) => {
        const all = [...own, ...requested];
        const gone = expired(all, keep, NOW, []);
        expect(ids(gone.filter(({ cause }) => cause !== "request"))).toEqual(ids(expired(own, keep, NOW, [])));
        expect(gone.length < all.length || all.length === 0).toBe(true);
        if (!isShorter(other, keep))
          expect(ids(gone)).toEqual(expect.arrayContaining(ids(expired(all, other, NOW, []))));
      },
    ),
    SEEDED,
  );
});

it("puts a backup after one that was made while the clock was ahead, also under a new agent", () => {
  const rows = new Map();
  const store = {
    table: () => ({ all: () => [...rows.values()], get: rows.get.bind(rows), put: rows.set.bind(rows) }),
  };
  const series = { storage: "disk", set: "" };
  const backups = [NOW, NOW + 400 * DAY, NOW + DAY, NOW + 2 * DAY].map((at, index) => {
    const ledgers = new Ledgers(store);
    const backup = { id: `${index}`, at, order: ledgers.nextOrder(at), cause: "schedule" };
    ledgers.update("a", series, { last: backup });
    ledgers.recordVerdict("a", "disk", backup, true);
    return backup;
  });
  expect(new Ledgers(store).goodOf("a")).toEqual({ disk: backups[3] });
  expect(ids(expired(backups, { daily: 2 }, NOW + 2 * DAY, []))).toEqual(["0", "1"]);
});

it("takes no snapshot for the target or tier that it is named after", () => {
  const targets = { find: (id) => (id === "disk" ? { spec: { type: "usb", role: "backup" } } : undefined) };
  const snapshots = ["disk", "local", "mine"].map((name) => ({ id: `of ${name}`, foundOn: "snapshot", name }));
  const backups = [...snapshots, { id: "real", foundOn: "disk", name: "" }].map((each) => ({ ...each, instance: "a" }));
  const chosen = (from) => ids(choose({ targets }, { backups, problems: [] }, "a", from));
  expect(["disk", "local", "mine"].map(chosen)).toEqual([["real"], ["real"], ["of mine"]]);
});

it("runs a backup that was missed once, and backs off after failures", () => {
  for (const when of [{ everyMs: 6 * HOUR }, { cron: "0 */6 * * *" }]) {
    const missed = { since: 0, scheduledAt: NOW - 10 * DAY };
    expect([dueAt({ when }, missed, NOW) < NOW, isOverdue({ when }, missed, NOW)]).toEqual([true, true]);
    expect(dueAt({ when }, { ...missed, scheduledAt: NOW }, NOW)).toBe(NOW + 6 * HOUR);
    const waits = [1, 2, 3, 20].map(
      (count) => attemptAt({ when }, { ...missed, failure: { at: NOW, count } }, NOW) - NOW,
    );
    expect(waits).toEqual([60_000, 120_000, 240_000, HOUR]);
    // The clock has been set back.
    expect(dueAt({ when }, { since: 0, scheduledAt: NOW + 400 * DAY }, NOW)).toBe(NOW);
  }
});

it("repairs drift that keeps coming back ever more slowly", () => {
  const record = { spec: { state: "running", restart: {} }, desired: "stopped", state: "stopped", declared: true };
  const instance = {
    record,
    spec: record.spec,
    isSettled: true,
    update() {},
    console: { say() {} },
    parts: { core: { queues: { pending() {} } } },
  };
  const repairs = [];
  let now = 0;
  const drift = new Drift({ all: () => [instance], bringIntoLine: async () => repairs.push(now / 1000) }, 10_000);
  for (; now <= 200_000; now += 1000) drift.pass(now);
  expect(repairs).toEqual([10, 31, 72, 153]);
});

it("reads a job as it was written, and anything else as an error of ours", () => {
  const job = {
    operation: "restore",
    host: "h",
    target: "t",
    incarnation: "i",
    arguments: { from: "é\n" },
    nonce: "12345678",
    expires: "2030-01-01T00:00:00+02:00",
  };
  const text = formatJob(job);
  expect(parseJob(Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"))).toEqual({ format: 1, ...job });
  fc.assert(
    fc.property(fc.constantFrom("format", ...Object.keys(job)), fc.jsonValue(), (key, value) => {
      try {
        expect(parseJob(Buffer.from(JSON.stringify({ ...job, [key]: value })))[key]).toEqual(value);
      } catch (error) {
        expect(error).toBeInstanceOf(HostlerError);
      }
    }),
    SEEDED,
  );
});
