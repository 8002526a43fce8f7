// The one way in which an instance gets data: for provisioning, a restore, a rollback, a recovery and a restore test.
//
//   stage → stop → commit │ attach storage → a new machine, with a new identity and its declared size → bootstrap
//
// The first half is here. The second is every start: see care.ts.
import { hasCode, messageOf } from "../../wire/errors.js";
import type { Instance } from "../instances/instance.js";
import { admit, cancelRestart, halt } from "../instances/supervise.js";
import { type Backup, shortId } from "./backup.js";
import type { StageOrder } from "./custodian.js";
import { custodianFor, type Data } from "./data.js";

/** From within its queue. Tries each of `sources` until one is whole, and leaves the server stopped. */
export async function bringUp(
  data: Data,
  instance: Instance,
  sources: readonly [Backup, ...Backup[]],
  { job, ...task }: Omit<StageOrder, "halt"> & { job?: string | undefined },
): Promise<Backup> {
  const custodian = custodianFor(data, instance.spec);
  const [backup, next, ...others] = sources;
  const stop = async (): Promise<void> => {
    cancelRestart(instance);
    await halt(instance, task.signal);
    await admit(instance);
  };
  const begun = { born: instance.progress.bringUp?.born ?? false, committed: false, job };
  instance.note({ bringUp: begun });
  try {
    task.progress(`restoring ${shortId(backup)} from ${backup.foundOn}`);
    await custodian.stage(instance, backup, { ...task, halt: stop });
  } catch (error) {
    // What stands in the way here is no reason to settle for an older backup.
    if (!next || task.signal.aborted || hasCode(error, "conflict") || isUnconfirmed(error)) throw error;
    task.progress(`${shortId(backup)} on ${backup.foundOn} cannot be restored: ${messageOf(error)}`);
    await custodian.abandon(instance);
    return bringUp(data, instance, [next, ...others], { job, ...task });
  }
  await stop();
  instance.note({ bringUp: { ...begun, committed: true } });
  instance.console.say(`restored from ${shortId(backup)} of ${new Date(backup.at).toISOString()}`);
  await settleBringUp(data, instance);
  return backup;
}

function isUnconfirmed(error: unknown): boolean {
  return hasCode(error, "forbidden") && error.details.confirm !== undefined;
}

export async function settleBringUp(data: Data, instance: Instance, signal?: AbortSignal): Promise<void> {
  const custodian = custodianFor(data, instance.spec);
  const { committed, born, job } = instance.progress.bringUp ?? {};
  if (committed) {
    await custodian.commit(instance);
    instance.update({ unprovisioned: false, updating: undefined, ...(job && { restoredBy: job }) });
  } else {
    await custodian.abandon(instance, signal);
    if (born) instance.update({ desired: "stopped", removal: { volumes: false, folders: false } });
  }
  instance.note({ bringUp: undefined, custody: undefined });
}
