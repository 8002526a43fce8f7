// The index of which host has which templates, images and volumes.
import type { Selectable } from "kysely";
import type { Database } from "./database.js";
import type { HostAddress } from "./hosts.js";
import type { Tables } from "./schema.js";
import { located, OF_HOST } from "./workloads.js";

export type Asset = Selectable<Tables["assets"]>;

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
