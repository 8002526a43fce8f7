import { type Deferred, deferred } from "./deadline.js";

/** Hands pushed items to one reader, in order. The pusher bounds it, by credit or by watching `size`. */
export class Inbox<T> {
  readonly #items: T[] = [];
  #ending: { error?: unknown } | undefined;
  #wake: Deferred<void> | undefined;

  get size(): number {
    return this.#items.length;
  }

  push(item: T): void {
    if (this.#ending) return;
    this.#items.push(item);
    this.#wake?.resolve();
  }

  /** The reader still gets what was pushed, then the end or `error`. */
  end(error?: unknown): void {
    this.#ending ??= { error };
    this.#wake?.resolve();
  }

  /** The next item, or `undefined` at the end. */
  async take(): Promise<T | undefined> {
    while (this.#items.length === 0) {
      if (this.#ending?.error) throw this.#ending.error;
      if (this.#ending) return undefined;
      this.#wake = deferred();
      await this.#wake.promise;
    }
    return this.#items.shift();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T, void> {
    for (let item = await this.take(); item !== undefined; item = await this.take()) yield item;
  }
}
