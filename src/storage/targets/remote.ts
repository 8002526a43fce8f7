import { abortingAt, within } from "../../wire/deadline.js";
import type { Connection, Pace } from "./connection.js";
import type { TargetSpec } from "./target.js";

/** Throws if an SFTP, S3 or PBS target does not answer. */
export type Reach = (spec: TargetSpec, signal: AbortSignal) => Promise<void>;

/** A server that is not mounted. It counts as attached while it answers. */
export class Remote implements Connection {
  readonly intervals: Connection["intervals"];

  constructor(
    private readonly reach: Reach,
    private readonly pace: Pace,
    private readonly closing: AbortSignal,
  ) {
    this.intervals = { lookMs: pace.remote, retryMs: pace.remote };
  }

  async attach(spec: TargetSpec): Promise<undefined> {
    const deadline = { ms: this.pace.patience, waitingFor: `${spec.id} to answer`, signal: this.closing };
    await abortingAt(deadline, async (signal) => within(deadline, this.reach(spec, signal)));
  }

  /** It asks twice, since one dropped connection should not end a backup that has run for hours. */
  look(spec: TargetSpec): Promise<undefined> {
    return this.attach(spec).catch((error: unknown) => {
      if (this.closing.aborted) throw error;
      return this.attach(spec);
    });
  }
}
