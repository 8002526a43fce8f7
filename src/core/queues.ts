import { abortError, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";

const MOST_WAITING = 256;
/** How long an overtaken operation gets to unwind before it is left behind. */
const UNWIND_MS = 10_000;

interface Queue {
  tail: Promise<void>;
  /** One for each operation that is running or waiting. */
  controllers: Set<AbortController>;
}

/** Runs the operations on one subject in order, and those on different subjects side by side. */
export class Queues {
  readonly #queues = new Map<string, Queue>();

  constructor(private readonly unwindMs = UNWIND_MS) {}

  run<T>(subject: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const queue = this.#queues.get(subject);
    if (queue && queue.controllers.size >= MOST_WAITING) {
      throw new HostlerError(
        "capacity_unavailable",
        `${MOST_WAITING} changes to ${subject} are waiting; try again later`,
      );
    }
    return this.#append(subject, queue?.tail, (signal) => {
      if (signal.aborted) throw abortError(signal);
      return work(signal);
    });
  }

  /** Aborts all that is before it with `reason`, so that a stuck operation cannot block the one that would free it. */
  overtake<T>(subject: string, reason: HostlerError, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const queue = this.#queues.get(subject);
    for (const controller of queue?.controllers ?? []) controller.abort(reason);
    const unwound = queue && within({ ms: this.unwindMs, waitingFor: subject }, queue.tail).catch(() => {});
    return this.#append(subject, unwound, work);
  }

  /** Resolves when what is queued now has ended; undefined if nothing is. */
  pending(subject: string): Promise<void> | undefined {
    return this.#queues.get(subject)?.tail;
  }

  get isBusy(): boolean {
    return this.#queues.size > 0;
  }

  async allDone(): Promise<void> {
    while (this.isBusy) await Promise.all([...this.#queues.values()].map(({ tail }) => tail));
  }

  abortAll(reason: HostlerError): void {
    for (const { controllers } of this.#queues.values()) for (const controller of controllers) controller.abort(reason);
  }

  #append<T>(subject: string, after: Promise<void> | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const controllers = this.#queues.get(subject)?.controllers ?? new Set();
    const result = (after ?? Promise.resolve()).then(() => work(controller.signal));
    const leave = (): void => {
      controllers.delete(controller);
      if (this.#queues.get(subject)?.tail === tail) this.#queues.delete(subject);
    };
    const tail = result.then(leave, leave);
    this.#queues.set(subject, { tail, controllers: controllers.add(controller) });
    return result;
  }
}
