// Keeps a recent copy of the database, and notices if the database's own file is taken away.
import { renameSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Log } from "../../core/log.js";
import type { Store } from "../../core/store.js";
import { syncPath } from "../../linux/durable.js";
import { messageOf } from "../../wire/errors.js";
import { COPY, DATABASE, SIDE_FILES, setAside } from "./database-files.js";

const ROUND_MS = 1000;
/** Most rows are mirrored as they change, so most writes can wait this long. */
const ORDINARY_DELAY_MS = 60_000;
/** A copy holds up the agent while it is written, so a large database is copied less often. */
const REST_FACTOR = 100;

export class DatabaseCopy {
  /** Why the last copy failed, if it did. */
  failure: string | undefined;
  /** Set while the database that the agent has open is not the home's `state.db`. */
  loss: string | undefined;
  readonly #inode: bigint;
  readonly #timer: NodeJS.Timeout;
  /** The store's counts at the last copy. */
  #copied = { writes: -1, syncs: -1 };
  #lastAt = 0;
  #restUntil = 0;
  #copying: Promise<void> | undefined;
  #isLogSetAside = false;

  constructor(
    private readonly home: string,
    private readonly store: Store,
    private readonly log: Log,
  ) {
    this.#inode = statSync(join(home, DATABASE), { bigint: true }).ino;
    this.#timer = setInterval(() => this.#round(), ROUND_MS).unref();
  }

  /** Also call this before reading `loss`. */
  checkFile(): void {
    const path = join(this.home, DATABASE);
    const inode = statSync(path, { bigint: true, throwIfNoEntry: false })?.ino;
    const wasLost = this.loss !== undefined;
    const advice = 'the agent works on from the file that it has open. Run "hostler shutdown"';
    if (inode === this.#inode) this.loss = undefined;
    else if (inode === undefined) this.loss = `${path} has been removed; ${advice}, then "hostler state restore"`;
    else this.loss = `${path} has been replaced; ${advice} to change to the new one`;
    if (this.loss && !wasLost) this.log.error({ reason: this.loss }, "lost the database's file");
    if (inode === undefined || inode === this.#inode || this.#isLogSetAside) return;
    // Our log would be applied to the other database.
    setAside(this.home, SIDE_FILES);
    this.#isLogSetAside = true;
  }

  /** Call when nothing more is written. */
  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#copying;
    await this.#copyIf(() => this.store.counts.writes !== this.#copied.writes);
  }

  #round(): void {
    this.#copying ??= this.#copyIf(() => this.#isDue()).finally(() => {
      this.#copying = undefined;
    });
  }

  /** What was synced, such as a new place in a fleet, is copied at once. */
  #isDue(): boolean {
    const { writes, syncs } = this.store.counts;
    const now = performance.now();
    if (writes === this.#copied.writes || now < this.#restUntil) return false;
    return syncs !== this.#copied.syncs || this.loss !== undefined || now - this.#lastAt > ORDINARY_DELAY_MS;
  }

  async #copyIf(isWanted: () => boolean): Promise<void> {
    const draft = join(this.home, `${COPY}.new`);
    try {
      this.checkFile();
      if (!isWanted()) return;
      const counts = { ...this.store.counts };
      this.#lastAt = performance.now();
      rmSync(draft, { force: true });
      this.store.copyTo(draft);
      this.#restUntil = this.#lastAt + REST_FACTOR * (performance.now() - this.#lastAt);
      await syncPath(draft);
      renameSync(draft, join(this.home, COPY));
      this.#copied = counts;
      this.failure = undefined;
    } catch (error) {
      if (!this.failure) this.log.warn({ reason: messageOf(error) }, "could not copy the database");
      this.failure = messageOf(error);
      try {
        rmSync(draft, { force: true });
      } catch {
        // The disk is read-only.
      }
    }
  }
}
