// What comes down with a poll. Desired state is judged as the hub's, and a job stands on its signature alone.
import { HUB } from "../../core/authority/principal.js";
import type { Reconciler } from "../../core/desired/reconciler.js";
import type { Desired } from "../../core/desired/step.js";
import type { Jobs } from "../../core/jobs/jobs.js";
import { isOpen, parseWindow } from "../../update/settings.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { parseJob } from "../../wire/job.js";
import { MOST_POLLED, type PollDown, type PollUp } from "../../wire/poll.js";

export interface OrdersParts {
  reconciler: Reconciler;
  jobs: Jobs;
  parseDesired(text: string, file: undefined): Desired;
  /** The last desired state that was taken, across restarts. */
  taken: { get(): PollUp["desired"] | undefined; put(value: PollUp["desired"]): void };
}

export class Orders {
  readonly #running = new Set<string>();
  /** By nonce, why it was refused. They are told of until the hub stops sending them. */
  readonly #ended = new Map<string, string>();
  /** A refusal may be lifted by the owner, so it is not stored: the next agent tries again. */
  #refused: PollUp["desired"] | undefined;

  /** `changed` is called when there is something to tell. */
  constructor(
    private readonly parts: OrdersParts,
    private readonly changed: () => void,
  ) {}

  get progress(): Pick<PollUp, "desired" | "jobs"> {
    return {
      desired: this.#refused ?? this.parts.taken.get() ?? { revision: 0, problem: "" },
      jobs: [...this.#ended].map(([nonce, refusal]) => ({ nonce, refusal })),
    };
  }

  take({ desired, jobs, settings }: PollDown): void {
    if (desired) this.#apply(desired.revision, desired.text);
    for (const nonce of this.#ended.keys()) if (!jobs.some((job) => job.nonce === nonce)) this.#ended.delete(nonce);
    const window = parseWindow(settings.updateWindow);
    for (const { nonce, job, signature } of jobs) {
      if (this.#running.has(nonce) || this.#ended.has(nonce) || this.#running.size >= MOST_POLLED.jobs) continue;
      void this.#run(nonce, Buffer.from(job, "base64"), signature, !window || isOpen(window, new Date()));
    }
  }

  #apply(revision: number, text: string): void {
    const { reconciler, parseDesired, taken } = this.parts;
    try {
      const { stale, steps, act } = reconciler.apply(HUB, parseDesired(text, undefined));
      if (stale) throw new HostlerError("conflict", "its generation is older than one that has been applied");
      this.#refused = undefined;
      taken.put({ revision, problem: "" });
      void act().then(() => {
        const problem = steps.flatMap(({ id, failure }) => (failure ? `${id}: ${failure}` : [])).join("; ");
        if (!problem || taken.get()?.revision !== revision) return;
        taken.put({ revision, problem });
        this.changed();
      });
    } catch (error) {
      if (HostlerError.from(error).retryable) return;
      this.#refused = { revision, problem: messageOf(error) };
    }
    this.changed();
  }

  async #run(nonce: string, bytes: Buffer, signature: string, mayUpdate: boolean): Promise<void> {
    this.#running.add(nonce);
    try {
      if (!mayUpdate && parseJob(bytes).operation === "update") return;
      await this.parts.jobs.submit(HUB, bytes, signature);
      this.#ended.set(nonce, "");
    } catch (thrown) {
      const error = HostlerError.from(thrown);
      if (error.retryable || error.details.later) return;
      this.#ended.set(nonce, error.message);
    } finally {
      this.#running.delete(nonce);
    }
    this.changed();
  }
}
