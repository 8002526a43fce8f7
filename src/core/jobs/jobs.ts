// Signed one-shot jobs. Whoever delivers one is trusted with nothing; each runs once.
import { createHash } from "node:crypto";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { type Job, type JobOperation, parseJob, requireJobSize } from "../../wire/job.js";
import { type PublicKey, verifySignature } from "../../wire/minisign.js";
import type { Audit } from "../audit.js";
import { OPERATOR, type Principal } from "../authority/principal.js";
import type { Core } from "../parts.js";
import type { Table } from "../store.js";

/** Anybody can send rubbish, and must not be able to fill the disk with it. */
const REFUSALS_LOGGED_PER_MINUTE = 30;

/** A job as it came, for an action that has somebody else check it again. It is not kept for a later agent. */
export interface Signed {
  bytes: Uint8Array;
  signature: string;
}

export interface JobAction {
  /** What a job for that target must name as it is now. Throws if there is no such target. */
  bind(target: string): { incarnation: string; arguments?: Record<string, string> };
  /** Throws why it cannot be accepted now, which leaves it to be sent again. */
  admit?(job: Job): void;
  /** Resolves with its result. With `resumed`, an earlier agent may have done any part of it. */
  run(job: Job, resumed: boolean, signed?: Signed): Promise<string>;
}

export interface JobRecord {
  job: Job;
  digest: string;
  state: "running" | "succeeded" | "failed";
  result: string;
  acceptedAt: number;
  endedAt?: number;
}

export interface JobsOptions {
  core: Core;
  audit: Audit;
  hostId(): string;
  operatorKey: PublicKey | undefined;
  actions: Record<JobOperation, JobAction>;
}

export class Jobs {
  readonly #table: Table<JobRecord>;
  readonly #running = new Map<string, Promise<JobRecord>>();
  #refusals = { minute: 0, count: 0 };

  constructor(private readonly options: JobsOptions) {
    this.#table = options.core.store.table("jobs");
  }

  /** All of a job that only the host knows. */
  draft(operation: JobOperation, target: string): Pick<Job, "host" | "incarnation" | "arguments"> {
    return { host: this.options.hostId(), arguments: {}, ...this.options.actions[operation].bind(target) };
  }

  list(): JobRecord[] {
    return this.#table.all();
  }

  /** Carries on with those that an earlier agent had accepted. */
  resume(): void {
    for (const record of this.list()) if (record.state === "running") this.#run(record, true).catch(() => {});
  }

  /** Resolves when it has ended, well or badly. Rejects only if it is refused, or if the agent leaves first. */
  async submit(caller: Principal, bytes: Uint8Array, signature: string): Promise<JobRecord & { repeated: boolean }> {
    const { core, audit } = this.options;
    const digest = createHash("sha256").update(bytes).digest("hex");
    let job: Job | undefined;
    let known: JobRecord | undefined;
    try {
      job = this.#authenticate(bytes, signature);
      known = this.#table.get(job.nonce);
      if (known && known.digest !== digest) throw refusal("its nonce is that of another job");
      if (!known) this.#requireCurrent(job);
    } catch (error) {
      this.#noteRefusal(caller, job, messageOf(error));
      throw error;
    }
    if (known) return { ...(await (this.#running.get(job.nonce) ?? known)), repeated: true };
    core.authority.admit(OPERATOR, "apply");
    const record: JobRecord = { job, digest, state: "running", result: "", acceptedAt: Date.now() };
    audit.append({
      actor: caller.door,
      action: `job ${job.operation}`,
      target: job.target,
      outcome: "accepted",
      detail: `nonce ${job.nonce}`,
    });
    this.#table.put(job.nonce, record);
    core.store.sync();
    return { ...(await this.#run(record, false, { bytes, signature })), repeated: false };
  }

  #authenticate(bytes: Uint8Array, signature: string): Job {
    const [{ operatorKey }, hostId] = [this.options, this.options.hostId()];
    requireJobSize(bytes, signature);
    if (!operatorKey)
      throw refusal(
        'this host has no operator_key; make one with "hostler job keygen", set it under [agent], and restart the agent',
      );
    verifySignature(operatorKey, bytes, signature);
    const job = parseJob(bytes);
    if (job.host !== hostId) throw refusal(`it is meant for another host, "${job.host}", and this is "${hostId}"`);
    return job;
  }

  #requireCurrent(job: Job): void {
    if (Date.parse(job.expires) <= Date.now()) throw refusal(`it expired at ${job.expires}; make a new one`);
    const action = this.options.actions[job.operation];
    const { incarnation, arguments: bound = {} } = action.bind(job.target);
    if (incarnation !== job.incarnation)
      throw refusal(`it is meant for another incarnation of "${job.target}", or for another target; make a new one`);
    const differs = Object.keys(bound).find((name) => bound[name] !== job.arguments[name]);
    if (differs) throw refusal(`its ${differs} is not that of what is held now; make a new one`);
    action.admit?.(job);
  }

  #run(record: JobRecord, resumed: boolean, signed?: Signed): Promise<JobRecord> {
    const { core, audit, actions } = this.options;
    const { job } = record;
    const end = (state: JobRecord["state"], result: string): JobRecord => {
      const ended = { ...record, state, result, endedAt: Date.now() };
      this.#table.put(job.nonce, ended);
      core.store.sync();
      audit.note({
        actor: "operator",
        action: `job ${job.operation}`,
        target: job.target,
        outcome: state,
        detail: result,
      });
      return ended;
    };
    const running = actions[job.operation]
      .run(job, resumed, signed)
      .then(
        (result) => end("succeeded", result),
        (error: unknown) => (core.authority.isDraining ? Promise.reject(error) : end("failed", messageOf(error))),
      )
      .finally(() => this.#running.delete(job.nonce));
    this.#running.set(job.nonce, running);
    return running;
  }

  #noteRefusal(caller: Principal, job: Job | undefined, detail: string): void {
    const minute = Math.floor(Date.now() / 60_000);
    this.#refusals = { minute, count: 1 + (this.#refusals.minute === minute ? this.#refusals.count : 0) };
    if (this.#refusals.count > REFUSALS_LOGGED_PER_MINUTE) return;
    const action = job ? `job ${job.operation}` : "job";
    this.options.audit.note({ actor: caller.door, action, target: job?.target ?? "", outcome: "refused", detail });
  }
}

function refusal(reason: string): HostlerError {
  return new HostlerError("forbidden", `the job is refused: ${reason}`);
}
