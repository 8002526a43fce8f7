// What each job does. All of it is what the owner can do on the machine, by the same code.
import { HostlerError } from "../../wire/errors.js";
import type { Job, JobOperation } from "../../wire/job.js";
import { limits } from "../../wire/limits.js";
import { OPERATOR } from "../authority/principal.js";
import { backUp, declaredSeries } from "../data/back-up.js";
import { shortId } from "../data/backup.js";
import { listBackups } from "../data/catalogue.js";
import type { Data } from "../data/data.js";
import { restore } from "../data/restore.js";
import { destroyInstance, setStorageState, targetNamed } from "../data/retire.js";
import type { Reconciler } from "../desired/reconciler.js";
import type { Held } from "../desired/sources.js";
import { stop } from "../instances/commands.js";
import type { Instance } from "../instances/instance.js";
import { change } from "../instances/supervise.js";
import type { JobAction } from "./jobs.js";

const LONGEST_MS = 7 * 86_400_000;
/** A job must hold it, at up to six bytes a character. */
const LONGEST_SUMMARY = limits.jobBytes / 8;

/** Anybody may draft a job, so it shows only what the hub has sent itself. */
function summaryOf({ action, kind, id, changes, source }: Held): string {
  const whole = [`${action} ${kind} ${id}`, ...(source === "hub" ? changes : [])].join("; ");
  const rest = whole.length - LONGEST_SUMMARY;
  return rest > 0
    ? `${whole.slice(0, LONGEST_SUMMARY)}; AND ${rest} MORE CHARACTERS, which "hostler job ls" shows`
    : whole;
}

export function dataActions(
  data: Data,
  reconciler: Reconciler,
): Omit<Record<JobOperation, JobAction>, "update" | "break-glass"> {
  const { instances, targets } = data;
  const ofInstance: JobAction["bind"] = (target) => ({ incarnation: instances.get(target).record.incarnation });
  const ofStorage: JobAction["bind"] = (target) => ({ incarnation: targetNamed(data, target).incarnation });
  /** Undefined if it has gone since the job was accepted, whatever has its id now. */
  const meant = ({ target, incarnation }: Job): Instance | undefined =>
    instances.find(target)?.record.incarnation === incarnation ? instances.find(target) : undefined;
  const required = (job: Job): Instance => {
    const instance = meant(job);
    if (instance) return instance;
    throw new HostlerError("not_found", `the instance "${job.target}" has been removed meanwhile`);
  };

  const backUpOnce = async (job: Job, resumed: boolean): Promise<string> => {
    const earlier = resumed
      ? (await listBackups(data, AbortSignal.timeout(LONGEST_MS))).backups.filter(({ run }) => run === job.nonce)
      : [];
    const options = { storage: job.arguments.storage, run: job.nonce, done: earlier };
    const { backups, failures } = await backUp(data, OPERATOR, required(job), options);
    if (failures.length > 0) throw new HostlerError("internal_error", failures.join("; "));
    return [...earlier, ...backups].map((backup) => `backed up as ${shortId(backup)} on ${backup.foundOn}`).join(", ");
  };
  const destroy = async (job: Job): Promise<string> => {
    const instance = meant(job);
    const folders = job.arguments.delete_folders === "true";
    if (instance) await destroyInstance(data, OPERATOR, instance, { volumes: true, folders }, true);
    const engine = instance?.spec.launch?.driver === "compose" ? ", as are Docker's volumes" : "";
    return `destroyed; its backups${folders ? "" : " and its folders on the host"} are kept${engine}`;
  };

  return {
    restore: {
      bind: ofInstance,
      admit: ({ arguments: { to }, target }) => {
        // The job names one incarnation, and may overwrite no other.
        if (to && to !== target && instances.find(to))
          throw new HostlerError("conflict", `"${to}" exists already; use another name`);
      },
      run: async (job) => {
        const { from = "", to = "" } = job.arguments;
        const { id } = required(job);
        const copy = to && to !== id ? instances.find(to) : undefined;
        // Waits until whatever a crash left of it has been finished or undone.
        if (copy) await change(copy, OPERATOR, "supervise", async () => {}).catch(() => {});
        if (copy?.record.removal) await instances.bringIntoLine(copy);
        else if (copy && copy.record.restoredBy !== job.nonce)
          throw new HostlerError("conflict", `"${to}" exists already`);
        const order = { instance: id, from, to, confirmed: true, job: job.nonce, progress: () => {} };
        const backup = await restore(data, OPERATOR, { ...order, signal: AbortSignal.timeout(LONGEST_MS) });
        return `restored ${shortId(backup)} from ${backup.foundOn}`;
      },
    },
    destroy: { bind: ofInstance, run: destroy },
    decommission: {
      bind: (target) => (!instances.find(target) && targets.find(target) ? ofStorage : ofInstance)(target),
      run: async (job, resumed) => {
        const { target, incarnation } = job;
        if (targets.find(target)?.incarnation === incarnation) {
          await setStorageState(
            data,
            OPERATOR,
            target,
            { state: "decommissioned", migratedTo: job.arguments.migrated_to },
            true,
          );
          return "decommissioned; what is on it is kept";
        }
        const instance = meant(job);
        if (!instance || instance.record.removal || declaredSeries(data, instance).length === 0) return destroy(job);
        if (instance.spec.launch) await stop(instance, OPERATOR);
        return `${await backUpOnce(job, resumed)}; ${await destroy(job)}`;
      },
    },
    "force-backup": { bind: ofInstance, run: backUpOnce },
    "detach-storage": {
      bind: ofStorage,
      run: async ({ target }) => {
        await setStorageState(data, OPERATOR, target, { state: "disconnected" }, true);
        return "detached; what is on it is kept";
      },
    },
    approve: {
      bind: (target) => {
        const held = reconciler.heldFor(target);
        const present = held.kind === "instance" ? instances.find(held.id)?.record : targets.find(held.id);
        return {
          incarnation: present?.incarnation ?? "new",
          arguments: { change: held.change, summary: summaryOf(held) },
        };
      },
      run: async (job) => {
        const held = reconciler.held().find(({ change: name }) => name === job.arguments.change);
        if (held) await reconciler.approve(OPERATOR, held);
        return `approved: ${job.arguments.summary?.split(";")[0]}`;
      },
    },
  };
}
