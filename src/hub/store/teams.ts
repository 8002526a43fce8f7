import { sql } from "kysely";
import { HostlerError, NEVER_FITS } from "../../wire/errors.js";
import type { Database } from "./database.js";

export interface Resources {
  sandboxes: number;
  cpus: number;
  memory_mb: number;
}

const UNITS: Record<keyof Resources, string> = { sandboxes: "sandboxes", cpus: "CPUs", memory_mb: "MB of memory" };
/** Sums of fractions of a CPU are not exact. */
const ROUNDING = 1e-6;

export async function ensureTeam(database: Database, name: string): Promise<void> {
  await database
    .insertInto("teams")
    .values({ name })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}

export function usageOf(database: Database, team: string): Promise<Resources> {
  return database
    .selectFrom("workloads")
    .select([
      sql<number>`CAST(count(*) AS integer)`.as("sandboxes"),
      sql<number>`coalesce(sum(cpus), 0)`.as("cpus"),
      sql<number>`coalesce(sum(memory_mb), 0)`.as("memory_mb"),
    ])
    .where("team", "=", team)
    .where("kind", "=", "sandbox")
    .executeTakeFirstOrThrow();
}

/** Waits for the team's claim that is under way, if any, and gives its quota. A transaction keeps the lock. */
export function lockTeam(database: Database, team: string): Promise<Resources> {
  return database
    .updateTable("teams")
    .set((row) => ({ sandboxes: row.ref("sandboxes") }))
    .where("name", "=", team)
    .returningAll()
    .executeTakeFirstOrThrow();
}

/**
 * A team's claims take turns, across all hubs. If `work` takes the team over its quota, it is undone. `needed` is what
 * the request would use if the team had nothing else.
 */
export function withinQuota<T>(
  database: Database,
  team: string,
  needed: Resources,
  work: (transaction: Database) => Promise<T>,
): Promise<T> {
  return database.transaction().execute(async (transaction) => {
    const quota = await lockTeam(transaction, team);
    const result = await work(transaction);
    const limited = (Object.keys(UNITS) as (keyof Resources)[]).filter((key) => quota[key] > 0);
    const used = limited.length > 0 ? await usageOf(transaction, team) : quota;
    const over = limited.find((key) => used[key] > quota[key] + ROUNDING);
    if (!over) return result;
    const never = limited.find((key) => needed[key] > quota[key] + ROUNDING);
    const excess = `the team "${team}" would be over its quota of ${quota[never ?? over]} ${UNITS[never ?? over]}`;
    if (!never) throw new HostlerError("limit_exceeded", `${excess}; remove a sandbox, or ask for more`);
    const message = `${excess}, which this can never fit; ask for less, or for a larger quota`;
    throw new HostlerError("limit_exceeded", message, NEVER_FITS);
  });
}
