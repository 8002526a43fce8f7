// API tokens and join tokens. Only their hashes are stored.

import type { Selectable } from "kysely";
import { hashOf, newToken } from "../../core/tokens.js";
import { SCOPED, type Scope } from "../../wire/rights.js";
import type { Database } from "./database.js";
import type { Tables } from "./schema.js";
import { ensureTeam } from "./teams.js";

export type Token = Selectable<Tables["tokens"]>;

/** Two hosts can each have an instance of one id. */
export type FleetScope = Scope<{ host: string; id: string }>;

export function scopeOf({ role, scope }: Token): FleetScope | undefined {
  return role === SCOPED ? JSON.parse(scope) : undefined;
}

function unexpired(database: Database) {
  return database
    .selectFrom("tokens")
    .where((where) => where.or([where("expires_at", "is", null), where("expires_at", ">", Date.now())]));
}

export async function createToken(
  database: Database,
  terms: Omit<Token, "hash" | "id" | "created_at" | "scope"> & { scope?: string },
  pin: string,
): Promise<string> {
  const token = newToken(terms.role === "join" ? "join" : "api") + pin;
  const hash = hashOf(token);
  await ensureTeam(database, terms.team);
  await database
    .insertInto("tokens")
    .values({ ...terms, hash, id: hash.slice(0, 12), created_at: Date.now() })
    .execute();
  return token;
}

export function findToken(database: Database, token: string): Promise<Token | undefined> {
  return unexpired(database).selectAll().where("hash", "=", hashOf(token)).executeTakeFirst();
}

export async function stillGood(database: Database, hashes: string[]): Promise<Set<string>> {
  const rows = await unexpired(database).select("hash").where("hash", "in", hashes).execute();
  return new Set(rows.map(({ hash }) => hash));
}

/** Without a team, all. */
export function listTokens(database: Database, team: string | undefined): Promise<Token[]> {
  const query = unexpired(database).selectAll().orderBy("created_at");
  return (team ? query.where("team", "=", team) : query).execute();
}

/** Whether it was there. Of several who try at once, only one is told so. */
export async function deleteToken(database: Database, hash: string): Promise<boolean> {
  return (await database.deleteFrom("tokens").where("hash", "=", hash).returning("id").execute()).length > 0;
}
