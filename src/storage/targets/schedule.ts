import type { Connection } from "./connection.js";

/** A target that fails again sooner than this is flapping, and its waits go on growing. */
const STEADY_MS = 60_000;

/** When a target is next worth a look. */
export class Schedule {
  #failures = 0;
  #wellSince: number | undefined;
  #dueAt = 0;

  constructor(private readonly tickMs: number) {}

  get isDue(): boolean {
    return performance.now() >= this.#dueAt;
  }

  succeeded({ lookMs }: Pick<Connection["intervals"], "lookMs">): void {
    const now = performance.now();
    this.#wellSince ??= now;
    if (now - this.#wellSince > STEADY_MS) this.#failures = 0;
    this.#dueAt = now + lookMs;
  }

  failed({ retryMs }: Pick<Connection["intervals"], "retryMs">): void {
    this.#wellSince = undefined;
    this.#dueAt = performance.now() + Math.min(retryMs, this.tickMs * (2 ** this.#failures++ - 1));
  }

  hurry(): void {
    this.#failures = 0;
    this.#dueAt = 0;
  }
}
