// Bringing the index into line with what a host reports.
import { sql } from "kysely";
import type { Inventory } from "../../wire/poll.js";
import type { Asset } from "./assets.js";
import { type Database, inBatches } from "./database.js";
import type { HostAddress } from "./hosts.js";
import { teamOn, type Workload } from "./workloads.js";

const REPORTED = [
  "team",
  "kind",
  "name",
  "status",
  "driver",
  "image",
  "cpus",
  "memory_mb",
  "created_at",
  "lease",
] as const;

/** Writes only what differs, and only that host's rows. Gives the orphans that the host turns out to have. */
export async function takeInventory(
  database: Database,
  host: HostAddress,
  { workloads, assets }: Inventory,
): Promise<{ id: string; team: string }[]> {
  const [known, orphans] = await Promise.all([
    database.selectFrom("workloads").selectAll().where("host", "=", host.id).execute(),
    database.selectFrom("orphans").select(["id", "team"]).where("host", "=", host.id).execute(),
  ]);
  const reported = new Map<string, Workload>();
  for (const { createdAt: created_at, memoryMb: memory_mb, ...workload } of workloads) {
    const team = teamOn(host, workload.team);
    if (!team || (workload.kind === "instance" && team !== host.team)) continue;
    const fresh = {
      host: host.id,
      team,
      created_at,
      memory_mb,
      indexed_at: Date.now(),
      claimed: 0,
      lease: 0,
      volumes: "",
    };
    reported.set(workload.id, { ...workload, ...fresh });
  }
  const found = orphans.filter(({ id, team }) => reported.get(id)?.team === team && reported.delete(id));
  const gone = known.filter(({ id, lease }) => lease === 0 && !reported.has(id)).map(({ id }) => id);
  for (const row of known)
    if (REPORTED.every((key) => reported.get(row.id)?.[key] === row[key])) reported.delete(row.id);

  await takeAssets(database, host, assets);
  await inBatches(gone, (ids) =>
    database
      .deleteFrom("workloads")
      .where("host", "=", host.id)
      .where("id", "in", ids)
      .where("lease", "=", 0)
      .execute(),
  );
  await inBatches([...reported.values()], (rows) =>
    database
      .insertInto("workloads")
      .values(rows)
      .onConflict((conflict) =>
        conflict.columns(["host", "id"]).doUpdateSet((row) => ({
          ...Object.fromEntries(REPORTED.map((key) => [key, row.ref(`excluded.${key}`)])),
          // It is no older than its present names.
          indexed_at: sql`CASE WHEN (workloads.kind, workloads.team, workloads.name) = (excluded.kind, excluded.team, excluded.name)
              THEN workloads.indexed_at ELSE excluded.indexed_at END`,
        })),
      )
      .execute(),
  );
  return found;
}

async function takeAssets(database: Database, host: HostAddress, assets: Inventory["assets"]): Promise<void> {
  const keyOf = ({ kind, team, name, cpus, memory_mb, fixed }: Asset): string =>
    JSON.stringify([kind, team, name, cpus, memory_mb, fixed]);
  const rows = assets.flatMap(
    ({ kind, name, team: reported, limits: { cpus = 0, memoryMb = 0, fixed = false } = {} }) => {
      const team = teamOn(host, reported);
      return team ? { host: host.id, kind, team, name, cpus, memory_mb: memoryMb, fixed: Number(fixed) } : [];
    },
  );
  const known = new Set(
    (await database.selectFrom("assets").selectAll().where("host", "=", host.id).execute()).map(keyOf),
  );
  if (known.size === rows.length && rows.every((row) => known.has(keyOf(row)))) return;
  await database.transaction().execute(async (transaction) => {
    await transaction.deleteFrom("assets").where("host", "=", host.id).execute();
    await inBatches(rows, (batch) =>
      transaction
        .insertInto("assets")
        .values(batch)
        .onConflict((conflict) => conflict.doNothing())
        .execute(),
    );
  });
}
