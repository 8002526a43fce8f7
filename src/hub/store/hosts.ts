import type { Selectable } from "kysely";
import { excerpt, HostlerError } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import { DEFAULT_TEAM } from "../../wire/teams.js";
import { type Database, putSetting } from "./database.js";
import type { Tables } from "./schema.js";

/** All but the large ones. */
export const HOST_COLUMNS = [
  ...["id", "name", "team", "state", "draining", "seen_at", "poll_seconds", "update_window", "drivers"],
  ...["remote_access", "sandboxes", "instances", "summary", "problems", "inventory_digest", "escrow_digest"],
  ...["desired_revision", "taken_revision", "desired_problem"],
] as const satisfies (keyof Tables["hosts"])[];

export type Host = Pick<Selectable<Tables["hosts"]>, (typeof HOST_COLUMNS)[number]>;
/** As much as it takes to call one. */
export type HostAddress = Pick<Host, "id" | "name" | "team" | "state">;

/** A setting that changes whenever the broker's users do. */
export const USERS_VERSION = "users";
const FIRST_WINDOW_MS = 180_000;

/** The teams whose hosts take a team's sandboxes. */
export function landlordsOf(team: string): string[] {
  return [team, DEFAULT_TEAM];
}

function noSuchHost(reference: string): HostlerError {
  return new HostlerError("not_found", `there is no host ${excerpt(reference)}; see "hostler host ls"`);
}

/** An id comes before a name, and an earlier team's name before a later one's. Without `teams`, any host. */
export async function findHost(database: Database, reference: string, teams?: string[]): Promise<Host> {
  const query = database
    .selectFrom("hosts")
    .select(HOST_COLUMNS)
    .where((where) => where.or([where("id", "=", reference), where("name", "=", reference)]));
  const found = await (teams ? query.where("team", "in", teams) : query).execute();
  const named = (teams ?? [DEFAULT_TEAM]).flatMap((team) => found.filter((host) => host.team === team));
  const host = found.find(({ id }) => id === reference) ?? named[0] ?? (found.length === 1 ? found[0] : undefined);
  if (host) return host;
  throw noSuchHost(reference);
}

export async function documentOf(
  database: Database,
  host: string,
  column: "report" | "escrow" | "desired",
): Promise<string> {
  return (await database.selectFrom("hosts").select(column).where("id", "=", host).executeTakeFirst())?.[column] ?? "";
}

/** A name that the team has already gets a suffix. Gives the id. */
export async function addHost(database: Database, team: string, name: string): Promise<string> {
  const id = `host-${randomId()}`;
  const row = { id, team, window_ms: FIRST_WINDOW_MS, due_at: Date.now() + FIRST_WINDOW_MS };
  for (const candidate of [name, `${name.slice(0, 56)}-${id.slice(-6)}`, id]) {
    const insert = database.insertInto("hosts").values({ ...row, name: candidate });
    if (
      await insert
        .onConflict((conflict) => conflict.doNothing())
        .returning("id")
        .executeTakeFirst()
    )
      break;
  }
  await putSetting(database, USERS_VERSION, randomId());
  return id;
}

/** Gives the new epoch. */
export async function handOver(database: Database, id: string): Promise<number> {
  const { epoch } = await database
    .updateTable("hosts")
    .set((row) => ({ epoch: row("epoch", "+", 1), inventory_digest: "", taken_revision: 0 }))
    .where("id", "=", id)
    .returning("epoch")
    .executeTakeFirstOrThrow(() => noSuchHost(id));
  // They were signed for the machine that is lost, and a new one does not know which of them have run.
  await database.deleteFrom("jobs").where("host", "=", id).execute();
  await putSetting(database, USERS_VERSION, randomId());
  return epoch;
}

export function removeHost(database: Database, id: string): Promise<void> {
  return database.transaction().execute(async (transaction) => {
    await transaction.deleteFrom("hosts").where("id", "=", id).execute();
    await transaction.deleteFrom("tokens").where("replaces", "=", id).execute();
    await putSetting(transaction, USERS_VERSION, randomId());
  });
}
