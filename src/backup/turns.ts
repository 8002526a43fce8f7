import { deferred, onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";

const MOST_WAITING = 1024;

interface Turn {
  kind: "shared" | "alone";
  start(): void;
}

/** Shared turns run side by side and the others alone, all in the order of asking, so that neither kind starves. */
export class Turns {
  /** Those that run, then those that wait. */
  readonly #line = new Set<Turn>();

  async take<T>(kind: Turn["kind"], signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    if (this.#line.size >= MOST_WAITING) {
      throw new HostlerError("capacity_unavailable", `${MOST_WAITING} calls wait for one target; try again later`);
    }
    const { promise, resolve, reject } = deferred();
    const turn = { kind, start: resolve };
    const stopListening = onAbort(signal, reject);
    this.#line.add(turn);
    this.#advance();
    try {
      await promise;
      return await work();
    } finally {
      stopListening();
      this.#line.delete(turn);
      this.#advance();
    }
  }

  #advance(): void {
    for (const [position, { kind, start }] of [...this.#line].entries()) {
      if (kind === "shared" || position === 0) start();
      if (kind === "alone") return;
    }
  }
}
