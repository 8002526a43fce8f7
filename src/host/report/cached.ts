import { within } from "../../wire/deadline.js";

const WAIT_MS = 2000;

/** A measurement that may be slow, fail or never end. Only one is under way at a time, and nobody waits long for it. */
export class Cached<T> {
  #value: T | undefined;
  #freshUntil = 0;
  #measuring: Promise<void> | undefined;

  constructor(
    private readonly keepMs: number,
    private readonly measure: (last: T | undefined) => Promise<T | undefined>,
  ) {}

  /** Undefined if it failed or is overdue. Only those who ask in its first moments wait for one that hangs. */
  async get(): Promise<T | undefined> {
    if (performance.now() >= this.#freshUntil) this.#measuring ??= this.#renew();
    await this.#measuring;
    return performance.now() <= this.#freshUntil ? this.#value : undefined;
  }

  #renew(): Promise<void> {
    const measured = this.measure(this.#value)
      .catch(() => undefined)
      .then((value) => {
        [this.#value, this.#freshUntil, this.#measuring] = [value, performance.now() + this.keepMs, undefined];
      });
    return within({ ms: WAIT_MS, waitingFor: "a measurement" }, measured).catch(() => {});
  }
}
