// What the clients and the faults know of each other: which failure of a call has a cause, and which has none.
import { setTimeout as sleep } from "node:timers/promises";
import type * as Sdk from "../src/sdk/index.js";
import { until } from "../src/wire/deadline.js";
import { HostlerError, hasCode } from "../src/wire/errors.js";
import type { ComposeEngine } from "../test/support/compose.js";
import type { Agent } from "./agent.js";
import type { Site } from "./site.js";
import { type Tally, Violation } from "./tally.js";

export type Driver = "container" | "vm" | "process" | "compose";
export type Call<T> = (options: { signal: AbortSignal }) => Promise<T>;

const TRIES_BEFORE_TRUCE = 3;
const SPARED_SHARE = 0.2;
const RETRY_MS = 50;
const RETURN_MS = 600_000;

/** A call failed because of a fault. If that was a kill, it may have been carried out all the same. */
export class Interrupted extends Error {
  constructor(
    readonly inDoubt: boolean,
    message: string,
  ) {
    super(message);
  }
}

/** A workload, as the faults see it. */
export interface Subject {
  readonly id: string;
  readonly driver: Driver;
  /** Set from a kill of its guest agent or QEMU until it has been seen to run again. */
  readonly isStruck: boolean;
  strike(): void;
  /** The disk that it writes to is full. */
  starve(): void;
}

export class World {
  readonly subjects = new Set<Subject>();
  /** The ids of all backups that were acknowledged. */
  readonly backups = new Set<string>();
  compose: ComposeEngine | undefined;
  isFull = false;
  /** Changes whenever the disk is filled or freed. */
  #fillings = 0;
  #truces = 0;
  #sparedMs = 0;

  constructor(
    readonly site: Site,
    readonly agent: Agent,
    readonly tally: Tally,
    readonly patienceMs: number,
  ) {}

  get hostler(): Sdk.Hostler {
    return this.agent.hostler;
  }

  /** No fault begins while there is one. */
  get hasTruce(): boolean {
    return this.#truces > 0;
  }

  /** Among the agent's own lines, for whoever has to explain a violation. */
  note(text: string): void {
    this.site.record(`soak ${this.tally.seconds} s: ${text}`);
  }

  setFull(full: boolean): void {
    this.isFull = full;
    this.note(full ? "the disk fills" : "the disk is freed");
    this.#fillings++;
    for (const subject of this.subjects) subject.starve();
  }

  /** Throws `Interrupted` for a failure that a fault explains, and a violation for any other. */
  async call<T>(name: string, subject: Subject | undefined, work: Call<T>): Promise<T> {
    const { agent, tally } = this;
    await until({ ms: RETURN_MS, waitingFor: "an agent" }, () => agent.isReady);
    const [deaths, fillings] = [agent.deaths, this.#fillings];
    const wasFull = (): boolean => this.isFull || fillings !== this.#fillings;
    const signal = AbortSignal.timeout(this.patienceMs);
    try {
      const result = await work({ signal });
      tally.count(`${name}: done`);
      this.note(`${name} of ${subject?.id ?? "the agent"} done`);
      return result;
    } catch (error) {
      if (!(error instanceof HostlerError)) throw error;
      const what = `${name} of ${subject?.id ?? "the agent"}`;
      if (signal.aborted) throw new Violation("stuck", `${what} had no answer in ${this.patienceMs / 1000} s`);
      const said = `${what} failed with ${error.code}: ${error.message}`;
      this.note(said);
      // An agent that dies by itself hangs up a moment before we hear of its end.
      if (hasCode(error, "agent_unreachable") && deaths === agent.deaths) await sleep(RETRY_MS);
      const killed = deaths !== agent.deaths || subject?.isStruck === true;
      if (!killed && !wasFull())
        throw new Violation(hasCode(error, "sandbox_not_running") ? "stopped" : "refused", said);
      tally.count(`${name}: interrupted`);
      throw new Interrupted(killed, said);
    } finally {
      if (wasFull()) subject?.starve();
    }
  }

  /** Repeats work that is safe to repeat. What faults keep cutting short must get through once they are held off. */
  async insist<T>(work: () => Promise<T>): Promise<T> {
    for (let tries = 0; tries < TRIES_BEFORE_TRUCE; tries++) {
      const result = await orInterrupted(work());
      if (!(result instanceof Interrupted)) return result;
      await sleep(RETRY_MS);
    }
    return this.#inTruce(async () => {
      const end = performance.now() + this.patienceMs;
      for (;;) {
        const result = await orInterrupted(work());
        if (!(result instanceof Interrupted)) return result;
        if (performance.now() > end) throw new Violation("stuck", `with no new fault, still: ${result.message}`);
        await sleep(4 * RETRY_MS);
      }
    });
  }

  /** For work that takes longer than most agents live. It is spared the faults, for a part of the run's time. */
  async maybeSpared(work: () => Promise<void>): Promise<void> {
    const began = performance.now();
    if (this.hasTruce || this.#sparedMs > SPARED_SHARE * 1000 * this.tally.seconds) return work();
    await this.#inTruce(work).finally(() => {
      this.#sparedMs += performance.now() - began;
    });
  }

  async #inTruce<T>(work: () => Promise<T>): Promise<T> {
    this.#truces++;
    try {
      await until({ ms: RETURN_MS, waitingFor: "the last fault to pass" }, () => this.agent.isReady && !this.isFull);
      return await work();
    } finally {
      this.#truces--;
    }
  }
}

export function orInterrupted<T>(work: Promise<T>): Promise<T | Interrupted> {
  return work.catch((error: unknown) => (error instanceof Interrupted ? error : Promise.reject(error)));
}

/** For a call whose failure with that code is an answer. */
export function unlessCode<T>(code: Sdk.ErrorCode, work: Promise<T>): Promise<T | undefined> {
  return work.catch((error: unknown) => (hasCode(error, code) ? undefined : Promise.reject(error)));
}
