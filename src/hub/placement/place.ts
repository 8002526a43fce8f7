// Chooses a host for a new sandbox. The choice is stored before the host hears of it, so that a create which is sent
// again, to whichever hub, goes to the same host and makes one sandbox.
import { sql } from "kysely";
import { type ErrorCode, HostlerError, hasCode, IN_DOUBT } from "../../wire/errors.js";
import { requireName } from "../../wire/names.js";
import type { Hub } from "../parts.js";
import { placesOfVolumes } from "../store/assets.js";
import type { Database } from "../store/database.js";
import type { HostAddress } from "../store/hosts.js";
import { withinQuota } from "../store/teams.js";
import { forget, LEASE_MS, type Located, located, PLACING, type Workload, withHosts } from "../store/workloads.js";
import { type Candidate, candidatesFor, type Wish } from "./candidates.js";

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
    if (await hub.switchboard.answers(earlier.on)) return attempt(hub, earlier, earlier.on, maker, true);
    throw new HostlerError(
      "agent_unreachable",
      `the host "${earlier.on.name}" may have made the sandbox, and does not answer; try again`,
      IN_DOUBT,
    );
  }
  const refusals: HostlerError[] = [];
  for (const host of await candidatesFor(hub.database, wish)) {
    // An earlier try is given up only for a host that is there.
    if (earlier && !(await hub.switchboard.answers(host))) continue;
    try {
      return await attempt(hub, await claim(hub.database, wish, host), host, maker, false);
    } catch (error) {
      if (!hasCode(error, ...REFUSALS) || error.details.in_doubt) throw error;
      refusals.push(new HostlerError(error.code, `${host.name}: ${error.message}`));
    }
  }
  const telling = refusals.find(({ code }) => code !== "agent_unreachable") ?? refusals[0];
  if (telling) throw new HostlerError(telling.code, [...new Set(refusals.map(({ message }) => message))].join("; "));
  const lacking = wish.host
    ? `the host "${wish.host.name}" is away, draining or without`
    : "no host that is online and not draining has";
  throw new HostlerError("capacity_unavailable", `${lacking} what the sandbox needs; see "hostler host ls"`);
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
  return row.claimed === 1 && row.id === id && row.team === team && row.name === name;
}

function taken({ id, name }: Wish, row: Workload): HostlerError {
  return new HostlerError(
    "conflict",
    `"${[row.id, row.name].includes(id) ? id : name}" is in use already; remove what has it, or use another name`,
  );
}

/** Throws if the id or the name is another's. The index may be a moment behind, so its host has the last word on that. */
async function earlierTry({ database, switchboard }: Hub, wish: Wish): Promise<Located | undefined> {
  const rows = await namesakes(database, wish);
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

function claim(database: Database, wish: Wish, { id: host, cpus, memory_mb }: Candidate): Promise<Workload> {
  const { id, team, name, driver } = wish;
  return withinQuota(database, team, async (transaction) => {
    for (const other of await namesakes(transaction, wish)) {
      if (!isTryOf(wish, other) || other.on.state === "online") throw taken(wish, other);
      await forget(transaction, other);
      await transaction
        .insertInto("orphans")
        .values({ host: other.host, id, team })
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      await transaction.updateTable("hosts").set({ inventory_digest: "" }).where("id", "=", other.host).execute();
    }
    if ((await placesOfVolumes(transaction, team, wish.volumes)).some((hosts) => !hosts.includes(host)))
      throw new HostlerError("capacity_unavailable", "another host has just made one of the volumes");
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

async function attempt<T>(
  { database }: Hub,
  claimed: Workload,
  host: HostAddress,
  maker: Maker<T>,
  isRetry: boolean,
): Promise<T> {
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
  } catch (error) {
    const isInDoubt =
      hasCode(error, "cancelled", "timeout") ||
      (hasCode(error, "agent_unreachable") && (isRetry || error.details.in_doubt));
    if (isInDoubt) await row.set({ lease }).execute();
    else {
      await database
        .deleteFrom("workloads")
        .where("host", "=", host.id)
        .where("id", "=", claimed.id)
        .where("claimed", "=", 1)
        .execute();
      // It may have been in a report, or have hidden another's that was.
      await database.updateTable("hosts").set({ inventory_digest: "" }).where("id", "=", host.id).execute();
    }
    throw error;
  }
  const status = sql<string>`CASE WHEN lease > 0 THEN 'running' ELSE status END`;
  await row.set({ lease, status, claimed: 0, created_at: maker.createdAt?.(made) }).execute();
  return made;
}
