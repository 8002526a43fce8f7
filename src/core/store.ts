import { closeSync, fsyncSync, openSync, writeFileSync } from "node:fs";
import Database from "libsql";
import { reserveBlocks } from "../linux/descriptors.js";
import { errnoOf, HostlerError, messageOf, unless } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";
import { migrations } from "./migrations.js";

/** SQLite's log wraps round at 4 MiB, and grows on only while the database itself has no room. */
const LOG_RESERVE_BYTES = 8 * MiB;
const NO_ROOM = ["SQLITE_FULL", "SQLITE_IOERR_SHMSIZE"];

type Statement = ReturnType<Database.Database["prepare"]>;
type TableName =
  | "workloads"
  | "templates"
  | "images"
  | "tokens"
  | "journal"
  | "instances"
  | "storage"
  | "sources"
  | "jobs"
  | "backups"
  | "seeds"
  | "facts";

/** JSON documents by key, in the order in which they were first put. */
export class Table<T> {
  readonly #statements: Record<"get" | "all" | "put" | "delete", Statement>;

  constructor(database: Database.Database, name: TableName) {
    this.#statements = {
      get: database.prepare(`SELECT document FROM ${name} WHERE key = ?`),
      all: database.prepare(`SELECT document FROM ${name} ORDER BY rowid`),
      put: database.prepare(`INSERT INTO ${name} VALUES (?, ?) ON CONFLICT DO UPDATE SET document = excluded.document`),
      delete: database.prepare(`DELETE FROM ${name} WHERE key = ?`),
    };
  }

  get(key: string): T | undefined {
    const row = this.#statements.get.get([key]);
    return row ? this.#parse(row) : undefined;
  }

  all(): T[] {
    return this.#statements.all.all([]).map((row) => this.#parse(row));
  }

  put(key: string, document: T): void {
    this.#statements.put.run([key, JSON.stringify(document)]);
  }

  /** Whether there was one. */
  delete(key: string): boolean {
    return this.#statements.delete.run([key]).changes > 0;
  }

  #parse(row: unknown): T {
    return JSON.parse((row as { document: string }).document) as T;
  }
}

/**
 * The agent's state. Every write survives the agent's death; those before a `sync` also survive the host's. Its log has
 * room set aside, since a full disk is when a stop, a destroy or a death most needs recording.
 */
export class Store {
  readonly #database: Database.Database;
  readonly #tables = new Map<TableName, Table<unknown>>();

  constructor(
    private readonly path: string,
    steps: readonly string[] = migrations,
  ) {
    // It holds sandboxes' environments, and SQLite gives its side files the same mode.
    writeFileSync(path, "", { flag: "a", mode: 0o600 });
    this.#database = new Database(path);
    try {
      this.#database.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
      this.#migrate(path, steps);
      this.#withLog((fd) => reserveBlocks(fd, LOG_RESERVE_BYTES));
    } catch (cause) {
      if (this.#database.inTransaction) this.#database.exec("ROLLBACK");
      this.#database.close();
      if (cause instanceof HostlerError) throw cause;
      if (NO_ROOM.includes(errnoOf(cause) ?? ""))
        throw new HostlerError("capacity_unavailable", `cannot open ${path}, as its disk is full; free some space`, {
          cause,
        });
      const message = `cannot open ${path} (${messageOf(cause)}); restore it from a copy, or move it away to start afresh`;
      throw new HostlerError("internal_error", message, { cause });
    }
  }

  table<T>(name: TableName): Table<T> {
    const table = this.#tables.get(name) ?? new Table(this.#database, name);
    this.#tables.set(name, table);
    return table as Table<T>;
  }

  /** All of the writes in `work` survive a crash, or none. If it throws, those before that stay, as they do in memory. */
  together<T>(work: () => T): T {
    this.#database.exec("BEGIN");
    try {
      return work();
    } finally {
      if (this.#database.inTransaction) this.#database.exec("COMMIT");
    }
  }

  sync(): void {
    if (this.#database.inTransaction) return;
    // What has no room in the database is as safe in the log.
    if (!unless(NO_ROOM, () => this.#database.exec("PRAGMA wal_checkpoint(FULL)") ?? true)) this.#withLog(fsyncSync);
  }

  close(): void {
    this.#database.close();
  }

  /** SQLite keeps no lock on that file, so closing it here takes none away. */
  #withLog(work: (fd: number) => void): void {
    const fd = openSync(`${this.path}-wal`, "r+");
    try {
      work(fd);
    } finally {
      closeSync(fd);
    }
  }

  #migrate(path: string, steps: readonly string[]): void {
    const { user_version: version } = this.#database.prepare("PRAGMA user_version").get([]) as { user_version: number };
    if (version > steps.length) {
      const message = `${path} has version ${version}, from a newer Hostler; this one knows ${steps.length}, so upgrade it`;
      throw new HostlerError("unsupported", message);
    }
    for (const [index, step] of steps.entries()) {
      if (index >= version) this.#database.exec(`BEGIN; ${step}; PRAGMA user_version = ${index + 1}; COMMIT`);
    }
  }
}
