import { existsSync, statSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { type Dialect, Kysely, PostgresDialect, type SqliteDatabase, SqliteDialect, sql } from "kysely";
import Sqlite from "libsql";
import { Pool } from "pg";
import type { Log } from "../../core/log.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { migrations, type Tables } from "./schema.js";

export type Database = Kysely<Tables>;

const POSTGRES = { max: 10, connectionTimeoutMillis: 10_000, query_timeout: 30_000, keepAlive: true };
/** Frees the locks of a hub that froze or was cut off in the middle of a transaction. */
const IDLE_TRANSACTION_MS = 15_000;
const MIGRATION_LOCK = 0x686f7374;
const MOST_STATEMENTS_KEPT = 256;
/** Keeps a statement within the number of parameters that either database takes. */
const ROWS_AT_ONCE = 500;

function isPostgres(location: string): boolean {
  return /^postgres(ql)?:\/\//.test(location);
}

/** `location` is a PostgreSQL URL, or the path of an SQLite file. */
export async function openDatabase(location: string, log: Log): Promise<Database> {
  const database = new Kysely<Tables>({ dialect: isPostgres(location) ? postgres(location, log) : sqlite(location) });
  try {
    await migrate(database, isPostgres(location));
    return database;
  } catch (cause) {
    await database.destroy();
    if (cause instanceof HostlerError) throw cause;
    const reason = messageOf(cause) || "it refuses connections";
    throw new HostlerError("invalid_request", `cannot open the hub's database (${reason}); check --database`, {
      cause,
    });
  }
}

function postgres(connectionString: string, log: Log): Dialect {
  const pool = new Pool({ ...POSTGRES, connectionString, idle_in_transaction_session_timeout: IDLE_TRANSACTION_MS });
  pool.on("error", (error) => log.warn({ reason: error.message }, "lost a connection to the database"));
  // A client that is lent out has no other listener, and its query fails by itself.
  pool.on("connect", (client) => client.on("error", () => {}));
  return new PostgresDialect({ pool });
}

function sqlite(path: string): Dialect {
  const database = async (): Promise<SqliteDatabase> => {
    requireNotLost(path);
    writeFileSync(path, "", { flag: "a", mode: 0o600 });
    const file = new Sqlite(path);
    file.exec(
      "PRAGMA busy_timeout = 5000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
    );
    const statements = new Map<string, unknown>();
    const prepare = (text: string): unknown => {
      if (statements.size >= MOST_STATEMENTS_KEPT) statements.clear();
      if (!statements.has(text)) statements.set(text, file.prepare(text));
      return statements.get(text);
    };
    return { prepare, close: () => void file.close() } as SqliteDatabase;
  };
  return new SqliteDialect({ database });
}

/** A new database would lock every host out, and SQLite would delete the old one's log, which has its latest changes. */
function requireNotLost(path: string): void {
  const hasRun = basename(path) === "hub.db" && existsSync(join(dirname(path), "ca.pem"));
  if (!hasRun || statSync(path, { throwIfNoEntry: false })?.size) return;
  const advice = `put it back, or give --database; to begin a new fleet, rename ${dirname(path)}`;
  throw new HostlerError("conflict", `a hub has run here, but ${path} is missing or empty; ${advice}`);
}

async function migrate(database: Database, isShared: boolean): Promise<void> {
  await database.transaction().execute(async (transaction) => {
    if (isShared) await sql`SELECT pg_advisory_xact_lock(${sql.lit(MIGRATION_LOCK)})`.execute(transaction);
    await sql`CREATE TABLE IF NOT EXISTS settings (key text PRIMARY KEY, value text NOT NULL)`.execute(transaction);
    const version = Number((await setting(transaction, "schema")) ?? 0);
    if (version > migrations.length) {
      const message = `the hub's database has version ${version}, from a newer Hostler; this one knows ${migrations.length}, so upgrade it`;
      throw new HostlerError("unsupported", message);
    }
    for (const statement of migrations.slice(version).flat()) await sql.raw(statement).execute(transaction);
    if (version < migrations.length) await putSetting(transaction, "schema", `${migrations.length}`);
  });
}

export async function setting(database: Database, key: string): Promise<string | undefined> {
  return (await database.selectFrom("settings").select("value").where("key", "=", key).executeTakeFirst())?.value;
}

export async function putSetting(database: Database, key: string, value: string): Promise<void> {
  await database
    .insertInto("settings")
    .values({ key, value })
    .onConflict((conflict) => conflict.column("key").doUpdateSet({ value }))
    .execute();
}

/** Of hubs that start together, the first to store it wins. */
export async function settingOnce(database: Database, key: string, make: () => Promise<string>): Promise<string> {
  const known = await setting(database, key);
  if (known !== undefined) return known;
  const value = await make();
  await database
    .insertInto("settings")
    .values({ key, value })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  return (await setting(database, key)) as string;
}

export async function inBatches<T>(rows: readonly T[], write: (batch: T[]) => Promise<unknown>): Promise<void> {
  for (let at = 0; at < rows.length; at += ROWS_AT_ONCE) await write(rows.slice(at, at + ROWS_AT_ONCE));
}
