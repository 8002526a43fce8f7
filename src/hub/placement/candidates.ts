import { sql } from "kysely";
import { DEFAULT_LIMITS } from "../../core/spec.js";
import { MiB } from "../../wire/limits.js";
import type { Summary } from "../polls.js";
import { holdersOf, placesOfVolumes } from "../store/assets.js";
import type { Database } from "../store/database.js";
import { type HostAddress, landlordsOf } from "../store/hosts.js";

const MOST_ATTEMPTS = 8;

/** Empty text and zero mean "not given". */
export interface Wish {
  team: string;
  id: string;
  name: string;
  driver: string;
  template: string;
  image: string;
  volumes: string[];
  cpus: number;
  memoryMb: number;
  /** The only host to try. */
  host: HostAddress | undefined;
}

export type Candidate = HostAddress & { cpus: number; memory_mb: number };

/** In any state. A template or a volume is only where it was made; an image can be pulled anywhere. */
async function eligibleHosts(database: Database, { team, template, volumes, host: pinned }: Wish) {
  const [templates, disks] = await Promise.all([
    template ? holdersOf(database, "template", [team], [template]) : [],
    placesOfVolumes(database, team, volumes),
  ]);
  let query = database.selectFrom("hosts").where("team", "in", landlordsOf(team));
  if (pinned) query = query.where("id", "=", pinned.id);
  for (const holders of [templates.map(({ host }) => host), ...disks])
    if (holders.length > 0) query = query.where("id", "in", holders);
  return { query, templates };
}

/** Whether a host besides `refusing`, such as one that is away or draining, is large enough as far as it has reported. */
export async function mayFitElsewhere(database: Database, wish: Wish, refusing: string[]): Promise<boolean> {
  const { query } = await eligibleHosts(database, wish);
  return (await query.select(["id", "summary"]).execute()).some(({ id, summary }) => {
    const { cpus = wish.cpus, memoryBytes = wish.memoryMb * MiB } = JSON.parse(summary) as Summary;
    return !refusing.includes(id) && cpus >= wish.cpus && memoryBytes >= wish.memoryMb * MiB;
  });
}

/** Best first. */
export async function candidatesFor(database: Database, wish: Wish): Promise<Candidate[]> {
  const { template, driver } = wish;
  const image = wish.image || template;
  const { query, templates } = await eligibleHosts(database, wish);
  const hasImage = sql`id IN (SELECT host FROM assets WHERE kind = 'image' AND name IN (${image}, ${`${image}:latest`}))`;
  const hosts = await query
    .select(["id", "name", "team", "state"])
    .where("state", "=", "online")
    .where("draining", "=", 0)
    .orderBy(sql`remote_access = 'observe'`)
    .orderBy("short")
    .$if(driver !== "", (rest) => rest.orderBy(sql`drivers LIKE ${`% ${driver} %`}`, "desc"))
    .$if(image !== "", (rest) =>
      rest.orderBy(sql`(room_mb > 0 OR ${template !== "" ? 1 : 0} = 1) AND ${hasImage}`, "desc"),
    )
    .orderBy("room_mb", "desc")
    .limit(MOST_ATTEMPTS)
    .execute();
  return hosts.map((host) => {
    const saved = templates.find((each) => each.host === host.id);
    const given = saved?.fixed ? undefined : wish;
    return {
      ...host,
      cpus: Math.max(0, given?.cpus ?? 0) || saved?.cpus || DEFAULT_LIMITS.cpus,
      memory_mb: Math.max(0, given?.memoryMb ?? 0) || saved?.memory_mb || DEFAULT_LIMITS.memoryMb,
    };
  });
}
