import { type Deferred, deferred } from "./deadline.js";

/** Hands pushed items to one reader, in order. The pusher bounds it, by credit or by watching `size`. */
export class Inbox<T> {
  #newer: T[] = [];
  /** The oldest is last, since `shift` copies a long array each time. */
  #older: T[] = [];
  #ending: { error?: unknown } | undefined;
  #wake: Deferred<void> | undefined;

  get size(): number {
    return this.#newer.length + this.#older.length;
  }

  push(item: T): void {
    if (this.#ending) return;
    this.#newer.push(item);
    this.#wake?.resolve();
  }

  /** The reader still gets what was pushed, then the end or `error`. */
  end(error?: unknown): void {
    this.#ending ??= { error };
    this.#wake?.resolve();
  }

  /** The next item, or `undefined` at the end. */
  async take(): Promise<T | undefined> {
    while (this.size === 0) {
      if (this.#ending?.error) throw this.#ending.error;
      if (this.#ending) return undefined;
      this.#wake = deferred();
      await this.#wake.promise;
    }
    if (this.#older.length === 0) [this.#older, this.#newer] = [this.#newer.reverse(), this.#older];
    return this.#older.pop();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    for (let item = await this.take(); item !== undefined; item = await this.take()) yield item;
  }
}
