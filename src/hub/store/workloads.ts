// The index of which host has what. Hosts are the truth; this follows their reports, and leads them only for a create.
import { type Selectable, sql } from "kysely";
import type { Inventory } from "../../wire/poll.js";
import { DEFAULT_TEAM } from "../../wire/teams.js";
import { type Database, inBatches } from "./database.js";
import type { HostAddress } from "./hosts.js";
import type { Tables } from "./schema.js";

export type Workload = Selectable<Tables["workloads"]>;
export type Located = Workload & { on: HostAddress };
export type Asset = Selectable<Tables["assets"]>;

type Joined = Record<"host" | "host_name" | "host_team", string> & { host_state: HostAddress["state"] };

/** The status of a row whose host may not have the sandbox. */
export const PLACING = "placing";
/** Long enough to pull an image; and, once the host has been asked, for its next report to have come. */
export const LEASE_MS = { making: 15 * 60_000, afterwards: 60_000 };

const OF_HOST = ["hosts.name as host_name", "hosts.team as host_team", "hosts.state as host_state"] as const;
const MOST_NAMESAKES = 16;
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

/** For a `where` to be added. Pass its rows through `located`. */
export function withHosts(database: Database) {
  return database
    .selectFrom("workloads")
    .innerJoin("hosts", "hosts.id", "workloads.host")
    .selectAll("workloads")
    .select(OF_HOST);
}

export function located<Row extends Joined>(row: Row): Row & { on: HostAddress } {
  return { ...row, on: { id: row.host, name: row.host_name, team: row.host_team, state: row.host_state } };
}

/** Those with that id, and sandboxes with that name. */
export async function lookUp(database: Database, team: string, reference: string): Promise<Located[]> {
  if (!reference || reference.includes("\0")) return [];
  const rows = await withHosts(database)
    .where("workloads.team", "=", team)
    .where((where) =>
      where.or([where("workloads.id", "=", reference), where.and({ "workloads.name": reference, kind: "sandbox" })]),
    )
    .orderBy("indexed_at")
    .limit(MOST_NAMESAKES)
    .execute();
  return rows.map(located);
}

/** For a caller who has no team, but a secret of that sandbox. */
export async function sandboxById(database: Database, id: string): Promise<Located | undefined> {
  if (id.includes("\0")) return undefined;
  const query = withHosts(database).where("workloads.id", "=", id).where("kind", "=", "sandbox");
  const row = await query.orderBy("indexed_at").limit(1).executeTakeFirst();
  return row && located(row);
}

export function newestSandboxes(
  database: Database,
  most: number,
): Promise<Pick<Workload, "host" | "id" | "created_at">[]> {
  const sandboxes = database.selectFrom("workloads").select(["host", "id", "created_at"]).where("kind", "=", "sandbox");
  return sandboxes.orderBy("indexed_at", "desc").limit(most).execute();
}

export async function forget(database: Database, { host, id }: Pick<Workload, "host" | "id">): Promise<void> {
  await database.deleteFrom("workloads").where("host", "=", host).where("id", "=", id).execute();
}

/** Whose a thing is that a host says is `reported`'s. A team's own host has nothing of any other. */
export function teamOn(host: Pick<HostAddress, "team">, reported: string): string | undefined {
  return reported === "" ? host.team : host.team === DEFAULT_TEAM ? reported : undefined;
}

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

/** Where those teams have such assets. Without `names`, all. */
export async function holdersOf(
  database: Database,
  kind: Asset["kind"],
  teams: string[],
  names?: string[],
): Promise<(Asset & { on: HostAddress })[]> {
  const query = database
    .selectFrom("assets")
    .innerJoin("hosts", "hosts.id", "assets.host")
    .selectAll("assets")
    .select(OF_HOST)
    .where("kind", "=", kind)
    .where("assets.team", "in", teams);
  const rows = await (names ? query.where("assets.name", "in", names) : query).execute();
  return rows.map(located);
}

/** For each of those volumes that there is, or that a create is making, the hosts that have it. */
export async function placesOfVolumes(database: Database, team: string, names: string[]): Promise<string[][]> {
  if (names.length === 0) return [];
  const leased = database.selectFrom("workloads").select(["host", "volumes"]).where("lease", ">", 0);
  const promised = await leased.where("team", "=", team).where("volumes", "<>", "").execute();
  const known = [
    ...promised.flatMap(({ host, volumes }) => volumes.split(" ").map((name) => ({ host, name }))),
    ...(await holdersOf(database, "volume", [team], names)),
  ];
  return names
    .map((wanted) => known.flatMap(({ host, name }) => (name === wanted ? host : [])))
    .filter((hosts) => hosts.length > 0);
}
