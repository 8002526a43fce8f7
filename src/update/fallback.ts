// The copy of state.db that a rollback goes back to, and the notes that the agent on trial leaves beside it.
import {
  closeSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  openSync,
  readSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import Database from "libsql";
import { syncPath } from "../linux/durable.js";
import { errnoOf, unless } from "../wire/errors.js";
import type { Slots } from "./slots.js";

const USER_VERSION_OFFSET = 60;

/** `worked`: it has made a change that the copy lacks. `stopped`: it was told to stop. */
type Note = "worked" | "stopped";

export class Fallback {
  readonly #folder: string;
  readonly #live: string;
  readonly #copy: string;

  constructor({ home, folder }: Slots) {
    this.#folder = join(folder, "trial");
    this.#live = join(home, "state.db");
    this.#copy = join(this.#folder, "state.db");
  }

  /** While no agent runs. */
  async take(): Promise<void> {
    this.discard();
    mkdirSync(this.#folder, { mode: 0o700 });
    checkpoint(this.#live);
    copyFileSync(this.#live, this.#copy);
    await Promise.all([this.#copy, this.#folder].map(syncPath));
  }

  /**
   * While no agent runs; safe to repeat. Resolves with whether the copy is in place. It is not if the state holds work
   * and the old version can read it, as that would destroy workloads and forget which jobs have run.
   */
  async restore(schema: number): Promise<boolean> {
    if (this.has("worked") && this.#liveSchema() === schema) return false;
    this.forget("worked");
    if (existsSync(this.#copy)) {
      for (const suffix of ["-wal", "-shm"]) rmSync(this.#live + suffix, { force: true });
      await Promise.all([this.#folder, dirname(this.#live)].map(syncPath));
      renameSync(this.#copy, this.#live);
    }
    await syncPath(dirname(this.#live));
    return true;
  }

  discard(): void {
    rmSync(this.#folder, { recursive: true, force: true });
  }

  note(note: Note): void {
    // The warden clears the folder away as soon as it has committed.
    if (!this.has(note)) unless(["ENOENT"], () => writeFileSync(join(this.#folder, note), "", { flush: true }));
  }

  has(note: Note): boolean {
    return existsSync(join(this.#folder, note));
  }

  forget(note: Note): void {
    rmSync(join(this.#folder, note), { force: true });
  }

  /** Read from the header: libsql keeps a database open for as long as a statement of it is in memory. */
  #liveSchema(): number | undefined {
    try {
      checkpoint(this.#live);
    } catch (error) {
      if (/^SQLITE_(CORRUPT|NOTADB)/.test(errnoOf(error) ?? "")) return undefined;
      throw error;
    }
    const field = Buffer.alloc(4);
    const fd = openSync(this.#live, "r");
    try {
      readSync(fd, field, 0, field.length, USER_VERSION_OFFSET);
    } finally {
      closeSync(fd);
    }
    return field.readUInt32BE();
  }
}

/** Afterwards the one file holds everything. */
function checkpoint(path: string): void {
  const database = new Database(path);
  try {
    database.exec("PRAGMA busy_timeout = 5000; PRAGMA wal_checkpoint(TRUNCATE)");
  } finally {
    database.close();
  }
}
