// A file beside the database for nearly each of its rows. A database that is lost, or older than the
// home, is brought up to date from these, so that nothing is deleted for want of a row or by an outdated one.
import { createHash } from "node:crypto";
import { readdirSync, renameSync, rmSync } from "node:fs";
import { rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { RecordFile } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { unless } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import type { Store, TableName } from "./store.js";

const FORMAT = 1;
/** For each table. An older database keeps a row whose deletion is no longer on file. */
const REMEMBERED_DELETIONS = 128;
const POSITION = "mirror";
/** These are about one database, or change too often. */
const OWN_FACTS = /^(mirror|audit|polled|asset:.*)$/;
const MIRRORED: readonly TableName[] = [
  "workloads",
  "instances",
  "templates",
  "images",
  "seeds",
  "storage",
  "sources",
  "backups",
  "tokens",
  "jobs",
  "journal",
  "facts",
];

/** A database, and the last mirrored write that it has seen. */
interface Position {
  database: string;
  sequence: number;
}

export interface MirroredRow extends Position {
  /** The version of the database whose shape `document` has. */
  schema: number;
  table: TableName;
  key: string;
  /** Absent if the row was deleted. */
  document?: unknown;
}

export class Mirror {
  readonly #position: Position;
  /** The files of rows that exist. */
  readonly #live = new Set<string>();
  /** For each table, the files of deleted rows, oldest first. */
  readonly #deleted = new Map<TableName, Set<string>>();

  constructor(
    private readonly directory: string,
    private readonly store: Store,
  ) {
    this.#position = store.table<Position>("facts").get(POSITION) ?? { database: "", sequence: 0 };
  }

  /**
   * Brings the database up to date, and from then on follows it. Returns the rows that it changed. `hasData` says
   * whether what a row describes is on the disk.
   */
  open(hasData: (row: MirroredRow) => boolean): MirroredRow[] {
    const { store } = this;
    const files = new Map(MIRRORED.flatMap((table) => this.#read(table)).map((row) => [this.#path(row), row]));
    // A new, empty database carries on from the one that it replaces.
    const isEmpty = MIRRORED.every((table) => store.table(table).entries().length === 0);
    this.#position.database ||= (isEmpty && [...files.values()].at(-1)?.database) || randomId();
    const changed = [...files.values()].filter((row) => this.#overrules(row, hasData));
    // Listings are in the order of the rows.
    changed.sort((a, b) => (birthOf(a.document) ?? 0) - (birthOf(b.document) ?? 0));
    store.together(() => {
      for (const { table, key, document } of changed) {
        if (document === undefined) store.table(table).delete(key);
        else store.table(table).put(key, document);
      }
    });
    for (const [path, row] of files) {
      this.#position.sequence = Math.max(this.#position.sequence, row.sequence);
      this.#track(row.table, path, row.document !== undefined);
    }
    this.#catchUp(files);
    store.onWrite = (table, key, document) => this.#note(table, key, document);
    return changed;
  }

  #overrules(row: MirroredRow, hasData: (row: MirroredRow) => boolean): boolean {
    const stored = this.store.table(row.table).get(row.key);
    if (row.schema !== this.store.version || isDeepStrictEqual(stored, row.document)) return false;
    if (row.database === this.#position.database) {
      // An earlier release deletes rows without their files, so a file alone does not prove that a row was lost.
      return row.sequence > this.#position.sequence || (stored === undefined && hasData(row));
    }
    // A token's key is the hash of its secret, so it is the same token in any database.
    if (row.table === "tokens" && row.document === undefined) return true;
    // Of two different things with one name, the database keeps its own. The other's data is then unrecognised.
    const isSameThing = birthOf(stored) !== undefined && birthOf(stored) === birthOf(row.document);
    return row.document !== undefined && (stored === undefined || isSameThing);
  }

  /** Writes the files that differ from the database. */
  #catchUp(files: Map<string, MirroredRow>): void {
    for (const table of MIRRORED) {
      for (const [key, document] of this.store.table(table).entries()) {
        const path = this.#path({ table, key });
        const row = files.get(path);
        files.delete(path);
        const isCurrent = row?.database === this.#position.database && row.schema === this.store.version;
        if (!isCurrent || !isDeepStrictEqual(row.document, document)) this.#note(table, key, document);
      }
    }
    for (const { table, key, schema } of files.values())
      if (schema === this.store.version) this.#note(table, key, undefined);
    this.#attempt(() => this.#savePosition());
  }

  #note(table: TableName, key: string, document: unknown): void {
    if (!isMirrored(table, key, document)) return;
    const path = this.#path({ table, key });
    if (document === undefined && !this.#live.has(path)) return;
    // By the clock, so that numbers go on rising even if the files were lost too.
    this.#position.sequence = Math.max(this.#position.sequence + 1, Date.now());
    const row = { ...this.#position, schema: this.store.version, table, key, document };
    this.#attempt(() => {
      this.#track(table, path, document !== undefined);
      try {
        makeFoldersSync(dirname(path), 0o700);
        new RecordFile<MirroredRow>(path, FORMAT).rewrite(row);
      } catch {
        // Removing works on a full disk, where writing may not.
        if (document === undefined) rmSync(path, { force: true });
      }
    });
    // Also after a failure, so that the file's old content cannot overrule this row.
    this.#attempt(() => this.#savePosition());
  }

  #track(table: TableName, path: string, exists: boolean): void {
    const deleted = this.#deleted.get(table) ?? new Set();
    this.#deleted.set(table, deleted);
    deleted.delete(path);
    this.#live.delete(path);
    (exists ? this.#live : deleted).add(path);
    for (const oldest of deleted) {
      if (deleted.size <= REMEMBERED_DELETIONS) break;
      deleted.delete(oldest);
      // Renamed first, since its key may be used again before the thread pool has removed it.
      this.#attempt(() => renameSync(oldest, `${oldest}.old`));
      rm(`${oldest}.old`, { force: true }).catch(() => {});
    }
  }

  #savePosition(): void {
    this.store.table("facts").put(POSITION, this.#position);
  }

  /** The database has the row, so the change stands. The next start writes a file that could not be written now. */
  #attempt(work: () => void): void {
    try {
      work();
    } catch {}
  }

  /** Oldest first. A file that a power cut has damaged is passed over. */
  #read(table: TableName): MirroredRow[] {
    const folder = join(this.directory, table);
    const rows: MirroredRow[] = [];
    for (const name of unless(["ENOENT"], () => readdirSync(folder)) ?? []) {
      this.#attempt(() => {
        if (/\.json\.(old|new)$/.test(name)) return rmSync(join(folder, name));
        const row = new RecordFile<MirroredRow>(join(folder, name), FORMAT).read();
        if (row?.table === table && typeof row.key === "string") rows.push(row);
      });
    }
    return rows.sort((a, b) => a.sequence - b.sequence);
  }

  #path({ table, key }: Pick<MirroredRow, "table" | "key">): string {
    return join(this.directory, table, `${createHash("sha256").update(key).digest("hex").slice(0, 24)}.json`);
  }
}

function isMirrored(table: TableName, key: string, document: unknown): boolean {
  if (table === "journal") return document === undefined || deletesIfStale(document);
  return table !== "facts" || !OWN_FACTS.test(key);
}

function birthOf(document: unknown): number | undefined {
  const { createdAt, acceptedAt } = (document ?? {}) as { createdAt?: number; acceptedAt?: number };
  return createdAt ?? acceptedAt;
}

/** Settling the journal entry of a fork or a restore that has since finished would undo it. */
export function deletesIfStale(entry: unknown): boolean {
  const { progress, copies } = entry as { progress?: unknown; copies?: unknown };
  return progress !== undefined || copies !== undefined;
}
