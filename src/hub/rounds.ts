// What every hub process does by the clock. Each statement claims the rows that it acts on, so they need not agree.
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../wire/errors.js";
import type { Hub } from "./parts.js";

const SECOND_MS = 1000;
const HOUR_MS = 3_600_000;
const KEPT_MS = 30 * 24 * HOUR_MS;
/** The longest that a host waits before it tries the broker again, and then some. */
const RETURN_MS = 15_000;

/** Resolves when `signal` has aborted and every round has ended. */
export async function runRounds(hub: Hub, cutRevoked: () => Promise<void>, signal: AbortSignal): Promise<void> {
  let listeningSince = Date.now();
  const every = async (ms: number, what: string, work: () => Promise<void>): Promise<void> => {
    let lastReason = "";
    while (!signal.aborted) {
      const reason = await work().then(() => "", messageOf);
      if (reason && reason !== lastReason && !signal.aborted) hub.log.warn({ reason }, `could not ${what}`);
      lastReason = reason;
      await sleep(ms, undefined, { signal }).catch(() => {});
    }
  };
  await Promise.all([
    every(SECOND_MS, "look for missing hosts", () =>
      findMissing(hub, Date.now() - listeningSince).catch((error: unknown) => {
        listeningSince = Date.now();
        throw error;
      }),
    ),
    every(SECOND_MS, "send alerts", () => hub.alerts.deliver(signal)),
    every(SECOND_MS, "update the broker's users", hub.refreshUsers),
    every(SECOND_MS, "check tokens", cutRevoked),
    every(5 * SECOND_MS, "end leases", () => endLeases(hub)),
    every(HOUR_MS, "remove old rows", () => removeOld(hub)),
  ]);
}

/** The dead-man's switch. No host is blamed for the time in which this hub, or its database, was away. */
function findMissing({ database, alerts }: Hub, listenedMs: number): Promise<void> {
  return database.transaction().execute(async (transaction) => {
    const overdue = transaction
      .updateTable("hosts")
      .set({ state: "missing" })
      .where("state", "<>", "missing")
      .where("due_at", "<", Date.now());
    const blamed = overdue.where((where) =>
      where("seen_at", ">", Date.now() - listenedMs).or("window_ms", "<", listenedMs < RETURN_MS ? 0 : listenedMs),
    );
    for (const host of await blamed.returning(["id", "name", "team", "state"]).execute())
      await alerts.raise(transaction, host, "firing", ["host.missing"]);
  });
}

/** A host that has polled since, and has not reported it, does not have it. */
async function endLeases({ database }: Hub): Promise<void> {
  await database
    .deleteFrom("workloads")
    .where("lease", ">", 0)
    .where("lease", "<", (row) => row.selectFrom("hosts").select("seen_at").whereRef("hosts.id", "=", "workloads.host"))
    .execute();
}

async function removeOld({ database }: Hub): Promise<void> {
  await database.deleteFrom("tokens").where("expires_at", "<", Date.now()).execute();
  await database
    .deleteFrom("alerts")
    .where("at", "<", Date.now() - KEPT_MS)
    .execute();
  await database
    .deleteFrom("jobs")
    .where("queued_at", "<", Date.now() - KEPT_MS)
    .execute();
}
