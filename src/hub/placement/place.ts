// Chooses a host for a new sandbox. The choice is stored before the host hears of it, so that a create which is sent
// again, to whichever hub, goes to the same host and makes one sandbox.
import { sql } from "kysely";
import { abortError } from "../../wire/deadline.js";
import { type ErrorCode, HostlerError, hasCode, IN_DOUBT, NEVER_FITS } from "../../wire/errors.js";
import { requireName } from "../../wire/names.js";
import type { Hub } from "../parts.js";
import { placesOfVolumes } from "../store/assets.js";
import type { Database } from "../store/database.js";
import type { HostAddress } from "../store/hosts.js";
import { withinQuota } from "../store/teams.js";
import { forget, LEASE_MS, type Located, located, PLACING, type Workload, withHosts } from "../store/workloads.js";
import { type Candidate, candidatesFor, mayFitElsewhere, type Wish } from "./candidates.js";
import { abandonOn, awaitChange, awaitWithdrawal, hasLostRow, orphan, WITHDRAWN, withdraw } from "./withdraw.js";

const ASK_MS = 10_000;
/** What another host may well not say. */
const REFUSALS: ErrorCode[] = [
  "capacity_unavailable",
  "host_draining",
  "missing_dependency",
  "unsupported",
  "forbidden",
  "template_not_found",
  "agent_unreachable",
  "internal_error",
];

export interface Maker<T> {
  /** The caller's, which `make` and `find` must watch too. */
  signal: AbortSignal;
  /** By which the host can abandon the create. */
  requestId: string;
  make(host: HostAddress): Promise<T>;
  /** What `make` would have given, for a sandbox that an earlier try has made. */
  find(host: HostAddress): Promise<T>;
  /** By the host's clock. Without it, the index has the hub's until the host's next report. */
  createdAt?(made: T): number;
}

export async function place<T>(hub: Hub, wish: Wish, maker: Maker<T>): Promise<T> {
  requireName("sandbox id", wish.id);
  if (wish.name) requireName("sandbox name", wish.name);
  const earlier = await earlierTry(hub, wish);
  if (earlier?.on.state === "online") {
    if (await hub.switchboard.answers(earlier.on)) return attempt(hub, await claimAgain(hub.database, earlier), maker);
    throw new HostlerError(
      "agent_unreachable",
      `the host "${earlier.on.name}" may have made the sandbox, and does not answer; try again`,
      IN_DOUBT,
    );
  }
  const refusals = new Map<string, HostlerError>();
  for (const host of await candidatesFor(hub.database, wish)) {
    // An earlier try is given up only for a host that is there.
    if (earlier && !(await hub.switchboard.answers(host))) continue;
    try {
      const claimHost = (): Promise<Workload> => claim(hub.database, wish, host, maker.signal);
      const claimed = await claimHost().catch(async (error: unknown) => {
        // A report that was on its way may have brought back the row of a namesake that has just gone.
        if (!hasCode(error, "conflict") || (await earlierTry(hub, wish))) throw error;
        return claimHost();
      });
      return await attempt(hub, { ...claimed, on: host }, maker);
    } catch (error) {
      if (!hasCode(error, ...REFUSALS) || error.details.in_doubt) throw error;
      refusals.set(host.id, new HostlerError(error.code, `${host.name}: ${error.message}`, { details: error.details }));
    }
  }
  throw await explainRefusals(hub.database, wish, refusals);
}

async function explainRefusals(
  database: Database,
  wish: Wish,
  byHost: Map<string, HostlerError>,
): Promise<HostlerError> {
  const refusals = [...byHost.values()];
  const said = [...new Set(refusals.map(({ message }) => message))].join("; ");
  const final = [...byHost].filter(([, { retryable }]) => !retryable).map(([host]) => host);
  if (refusals.some(({ details }) => details.never_fits)) {
    if (!(await mayFitElsewhere(database, wish, final)))
      return new HostlerError("capacity_unavailable", said, NEVER_FITS);
    return new HostlerError("capacity_unavailable", `${said}; another host may take it later`);
  }
  const telling = refusals.find(({ code }) => code !== "agent_unreachable") ?? refusals[0];
  if (telling)
    return new HostlerError(telling.code, said, telling.details.unmatched_image ? { details: telling.details } : {});
  const lacking = wish.host
    ? `the host "${wish.host.name}" is away, draining or without`
    : "no host that is online and not draining has";
  return new HostlerError("capacity_unavailable", `${lacking} what the sandbox needs; see "hostler host ls"`);
}

function namesakes(database: Database, { team, id, name }: Wish): Promise<Located[]> {
  const names = [id, name || id];
  return withHosts(database)
    .where((where) =>
      where.or([
        where.and({ "workloads.id": id, kind: "sandbox" }),
        where("workloads.team", "=", team).and("workloads.id", "in", names),
        where("workloads.team", "=", team).and("kind", "=", "sandbox").and("workloads.name", "in", names),
      ]),
    )
    .execute()
    .then((rows) => rows.map(located));
}

function isTryOf({ id, team, name }: Wish, row: Workload): boolean {
  return row.claimed > 0 && row.id === id && row.team === team && row.name === name;
}

function taken({ id, name }: Wish, row: Workload): HostlerError {
  return new HostlerError(
    "conflict",
    `"${[row.id, row.name].includes(id) ? id : name}" is in use already; remove what has it, or use another name`,
  );
}

/** Throws if the id or the name is another's. The index may be a moment behind, so its host has the last word on that. */
async function earlierTry(hub: Hub, wish: Wish): Promise<Located | undefined> {
  const { database, switchboard } = hub;
  let rows = await namesakes(database, wish);
  const rivals = rows.filter((row) => row.claimed > 0 && !isTryOf(wish, row));
  for (const row of rivals) await awaitChange(database, row);
  if (rivals.length > 0) rows = await namesakes(database, wish);
  const withdrawn = rows.filter(({ claimed }) => claimed === WITHDRAWN);
  for (const row of withdrawn) await awaitWithdrawal(hub, row);
  if (withdrawn.length > 0) rows = await namesakes(database, wish);
  for (const row of rows.filter((each) => !isTryOf(wish, each))) {
    if (row.kind === "instance" || row.status === PLACING) throw taken(wish, row);
    const asked = switchboard
      .client(row.on, row.team, "sandboxes")
      .get({ sandbox: row.id }, { signal: AbortSignal.timeout(ASK_MS) });
    if (!hasCode(await asked.catch((error: unknown) => error), "sandbox_not_found")) throw taken(wish, row);
    await forget(database, row);
  }
  return rows.find((row) => isTryOf(wish, row));
}

function claim(
  database: Database,
  wish: Wish,
  { id: host, cpus, memory_mb }: Candidate,
  signal: AbortSignal,
): Promise<Workload> {
  const { id, team, name, driver } = wish;
  return withinQuota(database, team, { sandboxes: 1, cpus, memory_mb }, async (transaction) => {
    for (const other of await namesakes(transaction, wish)) {
      if (!isTryOf(wish, other) || other.on.state === "online") throw taken(wish, other);
      await orphan(transaction, other);
    }
    if ((await placesOfVolumes(transaction, team, wish.volumes)).some((hosts) => !hosts.includes(host)))
      throw new HostlerError("capacity_unavailable", "another host has just made one of the volumes");
    if (signal.aborted) throw abortError(signal);
    const row: Workload = {
      ...{ host, id, team, name, driver, cpus, memory_mb, kind: "sandbox", status: PLACING },
      ...{ image: wish.template || wish.image, volumes: wish.volumes.join(" ") },
      ...{ created_at: Date.now(), indexed_at: Date.now(), claimed: 1, lease: Date.now() + LEASE_MS.making },
    };
    const inserted = transaction
      .insertInto("workloads")
      .values(row)
      .onConflict((conflict) => conflict.doNothing());
    if (!(await inserted.returning("id").executeTakeFirst())) throw taken(wish, row);
    await transaction.deleteFrom("orphans").where("host", "=", host).where("id", "=", id).execute();
    // Until its next poll, so that a burst of creates is spread.
    await transaction
      .updateTable("hosts")
      .set((each) => ({ room_mb: each("room_mb", "-", memory_mb) }))
      .where("id", "=", host)
      .execute();
    return row;
  });
}

/** Counts one more try, so that an earlier one whose caller turns out to have gone leaves the sandbox alone. */
async function claimAgain(database: Database, earlier: Located): Promise<Located> {
  const { host, id, claimed } = earlier;
  const counted = await database
    .updateTable("workloads")
    .set({ claimed: claimed + 1 })
    .where((where) => where.and({ host, id, claimed }))
    .returning("id")
    .executeTakeFirst();
  if (counted) return { ...earlier, claimed: claimed + 1 };
  throw new HostlerError("agent_unreachable", "an earlier try of this create has only just ended; try again", IN_DOUBT);
}

async function attempt<T>(hub: Hub, claimed: Located, maker: Maker<T>): Promise<T> {
  const { database } = hub;
  const host = claimed.on;
  const isRetry = claimed.claimed > 1;
  const row = database.updateTable("workloads").where("host", "=", host.id).where("id", "=", claimed.id);
  // One that has been reported meanwhile has no lease, and a truer status.
  const lease = sql<number>`CASE WHEN lease > 0 THEN ${Date.now() + LEASE_MS.afterwards} ELSE lease END`;
  let made: T;
  try {
    made = await maker.make(host).catch((error: unknown) => {
      if (!isRetry || !hasCode(error, "conflict")) throw error;
      return maker
        .find(host)
        .catch((cause: unknown) => Promise.reject(hasCode(cause, "sandbox_not_found") ? error : cause));
    });
    maker.signal.throwIfAborted();
  } catch (error) {
    if (maker.signal.aborted) {
      await withdraw(hub, claimed, maker.requestId);
      throw abortError(maker.signal);
    }
    const isInDoubt =
      hasCode(error, "cancelled", "timeout") ||
      (hasCode(error, "agent_unreachable") && (isRetry || error.details.in_doubt));
    if (isInDoubt) await row.set({ lease }).execute();
    else {
      await database
        .deleteFrom("workloads")
        .where("host", "=", host.id)
        .where("id", "=", claimed.id)
        .where("claimed", "=", claimed.claimed)
        .execute();
      // It may have been in a report, or have hidden another's that was.
      await database.updateTable("hosts").set({ inventory_digest: "" }).where("id", "=", host.id).execute();
    }
    throw error;
  }
  const status = sql<string>`CASE WHEN lease > 0 THEN 'running' ELSE status END`;
  const kept = await row
    .set({ lease, status, claimed: 0, created_at: maker.createdAt?.(made) })
    .where("claimed", "=", claimed.claimed)
    .returning("id")
    .executeTakeFirst();
  // Without its row, the sandbox would run outside the quota. A later try may also have taken the row over.
  const isAbandoned = kept ? maker.signal.aborted : !isRetry && (await hasLostRow(database, claimed));
  if (!isAbandoned) return made;
  await abandonOn(hub, host, claimed.team, maker.requestId);
  throw new HostlerError("cancelled", "the caller has given up");
}
