import { closeSync, fsyncSync, openSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import Database from "libsql";
import { reserveBlocks } from "../linux/descriptors.js";
import { explainWriteFailure } from "../linux/write-failure.js";
import { errnoOf, HostlerError, messageOf, unless } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";
import { migrations } from "./migrations.js";

/** SQLite's log wraps round at 4 MiB, and grows on only while the database itself has no room. */
const LOG_RESERVE_BYTES = 8 * MiB;
const NO_ROOM = ["SQLITE_FULL", "SQLITE_IOERR_SHMSIZE"];

type Statement = ReturnType<Database.Database["prepare"]>;
export type TableName =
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

/** `document` is undefined for a deletion. */
type WriteListener = (table: TableName, key: string, document: unknown) => void;
/** Runs a statement that writes that row, and returns whether it changed anything. */
type Write = (key: string, document: unknown, run: () => { changes: number }) => boolean;

/** JSON documents by key, in the order in which they were first put. */
export class Table<T> {
  readonly #statements: Record<"get" | "all" | "put" | "delete", Statement>;

  constructor(
    database: Database.Database,
    name: TableName,
    private readonly write: Write,
  ) {
    this.#statements = {
      get: database.prepare(`SELECT document FROM ${name} WHERE key = ?`),
      all: database.prepare(`SELECT key, document FROM ${name} ORDER BY rowid`),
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

  entries(): [string, T][] {
    return this.#statements.all.all([]).map((row) => [(row as { key: string }).key, this.#parse(row)]);
  }

  put(key: string, document: T): void {
    this.write(key, document, () => this.#statements.put.run([key, JSON.stringify(document)]));
  }

  /** Whether there was one. */
  delete(key: string): boolean {
    return this.write(key, undefined, () => this.#statements.delete.run([key]));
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
  /** Of the database's schema. */
  readonly version: number;
  /** Since it was opened. */
  readonly counts = { writes: 0, syncs: 0 };
  /** Is told of each write once that is committed. */
  onWrite: WriteListener = () => {};
  #uncommitted: Parameters<WriteListener>[] = [];
  readonly #database: Database.Database;
  readonly #tables = new Map<TableName, Table<unknown>>();

  constructor(
    private readonly path: string,
    steps: readonly string[] = migrations,
  ) {
    this.version = steps.length;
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
      const explained = explainWriteFailure(dirname(path), cause);
      if (explained !== cause) throw explained;
      if (NO_ROOM.includes(errnoOf(cause) ?? ""))
        throw new HostlerError("capacity_unavailable", `cannot open ${path}, as its disk is full; free some space`, {
          cause,
        });
      const message = `cannot open ${path} (${messageOf(cause)}); if it is damaged, run "hostler state restore"`;
      throw new HostlerError("internal_error", message, { cause });
    }
  }

  table<T>(name: TableName): Table<T> {
    const table = this.#tables.get(name) ?? new Table(this.#database, name, (...row) => this.#write(name, ...row));
    this.#tables.set(name, table);
    return table as Table<T>;
  }

  /** All of the writes in `work` survive a crash, or none. If it throws, those before that stay, as they do in memory. */
  together<T>(work: () => T): T {
    this.#database.exec("BEGIN");
    try {
      return work();
    } finally {
      const writes = this.#uncommitted.splice(0);
      if (this.#database.inTransaction) {
        this.#explaining(() => this.#database.exec("COMMIT"));
        for (const write of writes) this.onWrite(...write);
      }
    }
  }

  sync(): void {
    this.counts.syncs++;
    if (this.#database.inTransaction) return;
    // What has no room in the database is as safe in the log.
    if (!unless(NO_ROOM, () => this.#database.exec("PRAGMA wal_checkpoint(FULL)") ?? true)) this.#withLog(fsyncSync);
  }

  /** Writes a consistent copy to a new file, which the caller syncs. */
  copyTo(path: string): void {
    writeFileSync(path, "", { flag: "wx", mode: 0o600 });
    this.#database.exec("PRAGMA synchronous = OFF");
    try {
      this.#database.exec(`VACUUM INTO '${path.replaceAll("'", "''")}'`);
    } finally {
      this.#database.exec("PRAGMA synchronous = NORMAL");
    }
  }

  close(): void {
    this.#database.close();
  }

  #write(table: TableName, ...[key, document, run]: Parameters<Write>): boolean {
    if (this.#explaining(run).changes === 0) return false;
    this.counts.writes++;
    if (this.#database.inTransaction) this.#uncommitted.push([table, key, document]);
    else this.onWrite(table, key, document);
    return true;
  }

  #explaining<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw explainWriteFailure(dirname(this.path), error);
    }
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
