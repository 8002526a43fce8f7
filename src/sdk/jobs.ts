import { accessAskedBy } from "../wire/break-glass.js";
import type * as pb from "../wire/gen/hostler/v1/job_pb.js";
import { draftJob, operationNamed } from "../wire/job.js";
import { dateOf } from "./convert.js";
import type { Rpc } from "./rpc.js";
import { stepOf } from "./state.js";
import type { Abortable } from "./types/common.js";
import type { AuditLog, DraftOptions, JobInfo, Step } from "./types/data.js";

function infoOf({ $typeName, $unknown, acceptedAtMs, ...plain }: pb.Job): JobInfo {
  return { ...plain, acceptedAt: dateOf(acceptedAtMs) } as JobInfo;
}

/** Signed one-shot jobs, the changes that wait for one, and the record of all that. */
export class Jobs {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  /** The text to sign. With both `host` and `incarnation` given, no agent is asked. */
  async draft(operation: string, target: string, options: DraftOptions = {}): Promise<string> {
    const { host, incarnation, expires, signal } = options;
    const named = operationNamed(operation);
    // Before anything is printed: a private key is easily given by mistake.
    if (named === "break-glass") accessAskedBy(options.arguments ?? {});
    const bound =
      host && incarnation
        ? { host, incarnation, arguments: {} }
        : await this.rpc.jobs.draftJob({ operation: named, target }, { signal });
    return draftJob(
      { operation: named, target, given: options.arguments, nonce: crypto.randomUUID(), expires },
      { host: host ?? bound.host, incarnation: incarnation ?? bound.incarnation, arguments: bound.arguments },
    );
  }

  /** Rejects if it is refused. One that was sent before gives its first result. */
  async submit(job: Uint8Array | string, signature: string, { signal }: Abortable = {}): Promise<JobInfo> {
    return infoOf(await this.rpc.jobs.submitJob({ job: Buffer.from(job), signature }, { signal }));
  }

  async list({ signal }: Abortable = {}): Promise<JobInfo[]> {
    return (await this.rpc.jobs.listJobs({}, { signal })).jobs.map(infoOf);
  }

  async held({ signal }: Abortable = {}): Promise<Step[]> {
    return (await this.rpc.state.listHeld({}, { signal })).steps.map(stepOf);
  }

  /** The owner's word for a held change, in place of a signature. */
  async approve(target: string, { confirm: confirmed, signal }: Abortable & { confirm?: boolean } = {}): Promise<void> {
    await this.rpc.state.approve({ target, confirmed }, { signal });
  }

  /** Verifies the whole log, and gives its last `count` entries. */
  async audit({ count = 100, signal }: Abortable & { count?: number } = {}): Promise<AuditLog> {
    const { entries, verified, problem } = await this.rpc.jobs.readAudit({ count }, { signal });
    return {
      entries: entries.map(({ $typeName, $unknown, time, ...plain }) => ({ ...plain, time: new Date(time) })),
      verified,
      problem,
    };
  }
}
