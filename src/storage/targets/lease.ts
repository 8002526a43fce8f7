import { setMaxListeners } from "node:events";
import { type Pin, unpin } from "./pin.js";

/** One unbroken spell of use of a target, which all who use it at the time share. */
export class Lease {
  readonly #loss = new AbortController();
  #users = 0;
  #isOver = false;

  constructor(readonly pin: Pin | undefined) {
    setMaxListeners(0, this.#loss.signal);
  }

  get isIdle(): boolean {
    return this.#users === 0;
  }

  async lend<T>(work: (lost: AbortSignal) => Promise<T>): Promise<T> {
    this.#users++;
    try {
      return await work(this.#loss.signal);
    } finally {
      this.#users--;
      if (this.isIdle && this.#isOver) await unpin(this.pin);
    }
  }

  /** The descriptor stays open until the last user has left. Its number, and so their path, would go to another file. */
  async end(loss?: Error): Promise<void> {
    this.#isOver = true;
    if (loss) this.#loss.abort(loss);
    if (this.isIdle) await unpin(this.pin);
  }
}
