import { abortError, onAbort } from "../../wire/deadline.js";
import type { HostlerError } from "../../wire/errors.js";
import { MOST_REPLY_BYTES, replyTooLong } from "./connection.js";

/** Leaves room for framing, and for the broadcasts that come between the parts of a reply. */
const MOST_EXCHANGE_BYTES = 2 * MOST_REPLY_BYTES;

/** What a server says during one exchange. Between exchanges nothing is kept, however much it broadcasts. */
export class Inbox<T> {
  #items: T[] | undefined;
  #bytes = 0;
  #failure: HostlerError | undefined;
  #wake = (): void => {};

  get ended(): boolean {
    return this.#failure !== undefined;
  }

  get listening(): boolean {
    return this.#items !== undefined;
  }

  async during<R>(exchange: () => Promise<R>): Promise<R> {
    this.#items = [];
    this.#bytes = 0;
    try {
      return await exchange();
    } finally {
      this.#items = undefined;
    }
  }

  /** Bytes that complete no item still break a silence. */
  add(items: readonly T[], bytes: number): void {
    if (!this.#items || this.#failure) return;
    this.#bytes += bytes;
    if (this.#bytes > MOST_EXCHANGE_BYTES) this.#failure = replyTooLong();
    else for (const item of items) this.#items.push(item);
    this.#wake();
  }

  /** What came before the end can still be read. */
  end(failure: HostlerError): void {
    this.#failure ??= failure;
    this.#wake();
  }

  /** Undefined after `quietMs` of silence. */
  async next(signal: AbortSignal, quietMs?: number): Promise<T | undefined> {
    for (;;) {
      if (signal.aborted) throw abortError(signal);
      if (this.#items?.length) return this.#items.shift();
      if (this.#failure) throw this.#failure;
      if (!(await this.#stirs(signal, quietMs))) return undefined;
    }
  }

  async #stirs(signal: AbortSignal, quietMs: number | undefined): Promise<boolean> {
    let timer: NodeJS.Timeout | undefined;
    const stirred = new Promise<boolean>((resolve) => {
      this.#wake = () => resolve(true);
      // Sockets are read once more first: if it was we who stalled, the server has not been silent.
      if (quietMs !== undefined) timer = setTimeout(() => setImmediate(resolve, false), quietMs);
    });
    const stopListening = onAbort(signal, this.#wake);
    return stirred.finally(() => {
      clearTimeout(timer);
      stopListening();
    });
  }
}
