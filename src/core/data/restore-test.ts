// A backup counts as good only once it has been restored and started.

import { HostlerError, messageOf } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { AGENT, isOwnerOrJob, type Principal } from "../authority/principal.js";
import type { Progress } from "../image.js";
import type { Instance } from "../instances/instance.js";
import { change, launch } from "../instances/supervise.js";
import { ration } from "./allowance.js";
import { betweenThinnings } from "./back-up.js";
import { type Backup, markOf, SNAPSHOTS, shortId } from "./backup.js";
import { bringUp } from "./bring-up.js";
import { choose, listBackups } from "./catalogue.js";
import type { Task } from "./custodian.js";
import { custodianFor, type Data } from "./data.js";
import { healthProblem } from "./health.js";
import type { TestResult } from "./ledger.js";

/** A backup that fails is a result. It rejects only where there was nothing to test. One test runs at a time. */
export async function restoreTest(
  data: Data,
  caller: Principal,
  instance: Instance,
  { from = "", progress = () => {} }: { from?: string; progress?: Progress },
): Promise<TestResult> {
  const { core, ledgers, audit } = data;
  const { id } = instance;
  core.authority.admit(caller, "restore-test", instance.subject);
  if (!instance.wanted)
    throw new HostlerError("unsupported", `"${id}" is unmanaged, so a test could not start it; give it an executable`);
  if (!core.authority.allows(caller, "exceed-quota"))
    ration(data, instance, caller, "restore tests", { hour: limits.requestedTestsPerHour });
  return core.queues.run("restore-test:", async (signal) => {
    const backup = await betweenThinnings(data, instance, () => reserve(data, caller, instance, from, signal));
    const began = Date.now();
    const problem = await tryOut(data, instance, backup, { signal, progress }).catch((error: unknown) => {
      if (core.authority.isDraining) throw error;
      return messageOf(error);
    });
    const result = {
      ...{ backup: markOf(backup), storage: backup.foundOn },
      ...{ at: Date.now(), durationMs: Date.now() - began, passed: problem === undefined, detail: problem ?? "" },
    };
    const outcome = result.passed ? "passed" : "failed";
    const detail = `${shortId(backup)} on ${backup.foundOn}${problem ? `: ${problem}` : ""}`;
    instance.underTest = undefined;
    ledgers.recordTest(backup.lineage, result);
    audit.note({ actor: caller.door, action: "restore-test", target: id, outcome, detail });
    core.events.publish(`restore_test.${outcome}`, id, detail);
    return result;
  });
}

async function reserve(
  data: Data,
  caller: Principal,
  instance: Instance,
  from: string,
  signal: AbortSignal,
): Promise<Backup> {
  const listing = await listBackups(data, signal);
  const backups = listing.backups
    // A snapshot is no backup, and is tested only by name.
    .filter(({ foundOn, set }) => !set && (from || foundOn !== SNAPSHOTS))
    // Only the owner may mean a removed namesake's. A hub could have its own commands run on that one's data.
    .filter(({ lineage }) => isOwnerOrJob(caller) || lineage === instance.record.lineage);
  const [backup] = choose(data, { ...listing, backups }, instance.id, from);
  instance.underTest = backup.id;
  return backup;
}

async function tryOut(data: Data, live: Instance, backup: Backup, task: Task): Promise<string | undefined> {
  // With its dot, the id is one that no declared instance can have.
  const id = `test.${randomId()}`;
  const original = { ...live.spec, launch: live.proven };
  const spec = await custodianFor(data, original).scratchSpec(original, id, backup, task.signal);
  const restart = { ...spec.restart, when: "never" } as const;
  const scratch = data.instances.add({ ...spec, restart, backups: [], guestApi: false }, "agent", { scratch: true });
  try {
    return await change(scratch, AGENT, "restore-test", async (signal) => {
      await bringUp(data, scratch, [backup], { signal, progress: task.progress });
      task.progress("starting it, cut off from the network");
      scratch.update({ desired: "running" });
      await launch(scratch, signal);
      task.progress("checking its health");
      return healthProblem(scratch, signal);
    });
  } finally {
    await data.instances.remove(scratch, { volumes: true, folders: true });
  }
}
