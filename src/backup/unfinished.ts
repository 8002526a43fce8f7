import { RecordFile } from "../linux/durable.js";
import { randomId } from "../wire/names.js";
import type { Restic } from "./restic/restic.js";
import { listSnapshots, type Snapshot } from "./restic/snapshots.js";

const REMEMBERED = 256;

interface Save {
  target: string;
  /** Its snapshot has this tag, whose number is the version of all our tags. */
  tag: string;
}

/**
 * The saves that have begun and not succeeded. restic writes a snapshot before we know whether it is whole, so one
 * counts only once it has been struck off here, and a kill cannot leave a partial one that looks good.
 */
export class Unfinished {
  readonly #file: RecordFile<{ saves: Save[] }>;
  readonly #running = new Set<string>();
  /** A listing that is under way may have seen these before they were removed. */
  #latelyCleared: string[] = [];

  constructor(path: string) {
    this.#file = new RecordFile(path, 1);
  }

  async during<T>(target: string, save: (tag: string) => Promise<T>): Promise<T> {
    const tag = `hostler-1:${randomId()}`;
    this.#file.write({ saves: [...this.#read(), { target, tag }] }, true);
    this.#running.add(tag);
    try {
      const saved = await save(tag);
      this.#strike([tag]);
      return saved;
    } finally {
      this.#running.delete(tag);
    }
  }

  /** Lists the snapshots that count. */
  async whole(restic: Restic, signal: AbortSignal): Promise<Snapshot[]> {
    const snapshots = await listSnapshots(restic, signal);
    const hidden = new Set([...this.#read().map(({ tag }) => tag), ...this.#latelyCleared]);
    return snapshots.filter(({ tags }) => !tags.some((tag) => hidden.has(tag)));
  }

  /** Removes the snapshots of those that failed, as `restic forget` would but without waiting for other saves. */
  async clear(restic: Restic, signal: AbortSignal): Promise<void> {
    const saves = this.#read().filter(({ target, tag }) => target === restic.target && !this.#running.has(tag));
    const failed = saves.map(({ tag }) => tag);
    if (failed.length === 0) return;
    for (const { id, tags } of await listSnapshots(restic, signal)) {
      if (tags.some((tag) => failed.includes(tag))) await restic.store.remove(`snapshots/${id}`, signal);
    }
    this.#latelyCleared = [...this.#latelyCleared, ...failed].slice(-REMEMBERED);
    this.#strike(failed);
  }

  #strike(tags: string[]): void {
    this.#file.write({ saves: this.#read().filter(({ tag }) => !tags.includes(tag)) }, true);
  }

  #read(): Save[] {
    return this.#file.read()?.saves ?? [];
  }
}
