// The index of which host has what. Hosts are the truth; this follows their reports, and leads them only for a create.
import type { Selectable } from "kysely";
import { DEFAULT_TEAM } from "../../wire/teams.js";
import type { Database } from "./database.js";
import type { HostAddress } from "./hosts.js";
import type { Tables } from "./schema.js";

export type Workload = Selectable<Tables["workloads"]>;
export type Located = Workload & { on: HostAddress };

type Joined = Record<"host" | "host_name" | "host_team", string> & { host_state: HostAddress["state"] };

/** The status of a row whose host may not have the sandbox. */
export const PLACING = "placing";
/** Long enough to pull an image; and, once the host has been asked, for its next report to have come. */
export const LEASE_MS = { making: 15 * 60_000, afterwards: 60_000 };

export const OF_HOST = ["hosts.name as host_name", "hosts.team as host_team", "hosts.state as host_state"] as const;
const MOST_NAMESAKES = 16;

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
