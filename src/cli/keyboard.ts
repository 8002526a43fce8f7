import { deferred, onAbort } from "../wire/deadline.js";

/** Input that outlives the calls that carry it. What is typed between two of them waits for the next. */
export class Keyboard {
  readonly #input: AsyncIterator<Uint8Array>;
  #next: Promise<IteratorResult<Uint8Array>> | undefined;

  constructor(input: AsyncIterable<Uint8Array>) {
    this.#input = input[Symbol.asyncIterator]();
  }

  async *until(signal: AbortSignal): AsyncGenerator<Uint8Array, void> {
    for (;;) {
      this.#next ??= this.#input.next();
      const { promise, resolve, reject } = deferred<IteratorResult<Uint8Array>>();
      const stopListening = onAbort(signal, reject);
      this.#next.then(resolve, reject);
      const { value, done } = await promise.finally(stopListening);
      if (done) return;
      this.#next = undefined;
      yield value;
    }
  }
}
