import { LONGEST_TIMER_MS } from "../../wire/deadline.js";
import type { IntegrationReport } from "../../wire/lifecycle.js";
import type { Hook } from "./hooks.js";

export function timestamp(ms = Date.now()): string {
  return new Date(ms).toISOString().replace(/\.\d+/, "");
}

/** Runs one health command over and over. Its result is only ever reported: nothing is stopped for failing it. */
export class HealthWatch {
  latest: IntegrationReport["health"] = null;
  /** Resolves when the check that is under way has ended. */
  settled: Promise<unknown> = Promise.resolve();
  #hook: Hook | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly start: () => Hook,
    private readonly intervalSec: number,
  ) {
    this.#check();
  }

  /** A check that was frozen half-way would wake up past its timeout, and fail through no fault of its own. */
  stop(): void {
    clearTimeout(this.#timer);
    this.#hook?.kill();
    this.#hook = undefined;
  }

  #check(): void {
    const hook = this.start();
    this.#hook = hook;
    this.settled = hook.outcome.then((problem) => {
      if (this.#hook !== hook) return;
      this.latest = { healthy: problem === undefined, detail: problem ?? "ok", checked_at: timestamp() };
      this.#timer = setTimeout(() => this.#check(), Math.min(Math.max(1, this.intervalSec) * 1000, LONGEST_TIMER_MS));
    });
  }
}
