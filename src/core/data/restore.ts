import { dirname, join } from "node:path";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { requireInstanceId } from "../../wire/names.js";
import { AGENT, type Principal } from "../authority/principal.js";
import type { Progress } from "../image.js";
import type { Instance } from "../instances/instance.js";
import type { InstanceSpec } from "../instances/spec.js";
import { attach, change, convergeLater } from "../instances/supervise.js";
import { type Backup, shortId } from "./backup.js";
import { bringUp } from "./bring-up.js";
import { choose, listBackups } from "./catalogue.js";
import { custodianFor, custodianOf, type Data } from "./data.js";
import { relocate } from "./relocate.js";

export interface RestoreOrder {
  instance: string;
  from: string;
  /** Another instance to restore into, which is made if there is none. */
  to: string;
  confirmed: boolean;
  /** The signed job that asks for it. If that has restored already, nothing is done. */
  job?: string | undefined;
  progress: Progress;
  signal: AbortSignal;
}

type Sources = readonly [Backup, ...Backup[]];

export async function restore(data: Data, caller: Principal, order: RestoreOrder): Promise<Backup> {
  const { core, instances } = data;
  const id = order.to ? requireInstanceId(order.to) : order.instance;
  const consent = (confirmed: boolean): unknown =>
    core.authority.authorise(caller, "overwrite", {
      kind: "data",
      id: `overwriting the data of "${id}"`,
      job: `restore ${order.instance}`,
      confirmed,
    });
  // Only the owner gets further without a signature, and needs to confirm only where there is something to lose.
  consent(true);
  const listing = await listBackups(data, order.signal);
  for (const problem of listing.problems) order.progress(problem);
  const sources = choose(data, listing, order.instance, order.from);
  const known = instances.find(id);
  if (known) {
    consent(order.confirmed);
    return restoreInto(data, caller, known, sources, order);
  }
  const [backup] = sources;
  const manifest = await custodianOf(data, backup).manifestOf(backup, order.signal);
  const isCopy = id !== order.instance;
  const spec = isCopy ? copyOf(modelFor(instances.find(order.instance)?.spec, manifest.spec), id) : manifest.spec;
  const instance = bear(data, spec, isCopy ? undefined : backup.lineage, !isCopy && manifest.running);
  return restoreInto(data, caller, instance, sources, order, (place) => {
    if (!isCopy) return consent(order.confirmed);
    throw new HostlerError("conflict", `there is data already where "${id}" would go (${place}); use another name`);
  });
}

/** An instance that exists only if the restore which follows succeeds. */
export function bear(data: Data, spec: InstanceSpec, lineage: string | undefined, running: boolean): Instance {
  if (data.instances.find(spec.id) || data.core.registry.find(data.core.registry.idOf(spec.id)))
    throw new HostlerError("conflict", `"${spec.id}" exists already; remove it, or use another name`);
  return data.core.store.together(() => {
    const instance = data.instances.add({ ...spec, golden: "" }, "agent", lineage ? { lineage } : {});
    instance.update({ desired: running ? "running" : "stopped" });
    instance.note({ bringUp: { born: true, committed: false } });
    instance.isBeingBorn = true;
    return instance;
  });
}

/** One that was running runs again afterwards. `occupied` is told of any data that is there, and may refuse. */
export async function restoreInto(
  data: Data,
  caller: Principal,
  instance: Instance,
  sources: Sources,
  { job, progress }: Pick<RestoreOrder, "job" | "progress">,
  occupied?: (place: string) => void,
): Promise<Backup> {
  const entry = { actor: caller.door, action: "restore", target: instance.id };
  try {
    const backup = await change(instance, AGENT, "restore", async (signal) => {
      if (job && instance.record.restoredBy === job) return sources[0];
      const { spec } = instance;
      if (occupied && !(await custodianFor(data, spec).isVacant(instance, sources[0].set)))
        occupied(spec.holdings.map(({ source }) => source).join(", ") || "its disk");
      const obstacle = instance.parts.care.obstacle(instance);
      if (obstacle) throw new HostlerError("capacity_unavailable", `"${instance.id}" cannot be restored: ${obstacle}`);
      await attach(instance, signal, true);
      return bringUp(data, instance, sources, { signal, progress, job, occupied });
    });
    const detail = `${shortId(backup)} from ${backup.foundOn}`;
    data.audit.note({ ...entry, outcome: "done", detail });
    data.core.events.publish("instance.restored", instance.id, detail);
    return backup;
  } catch (error) {
    data.audit.note({ ...entry, outcome: "failed", detail: messageOf(error) });
    throw error;
  } finally {
    await (instance.record.removal ? data.instances.bringIntoLine(instance).catch(() => {}) : convergeLater(instance));
  }
}

/** A copy is as its original is now, unless that has no place for all that it had when it was backed up. */
function modelFor(now: InstanceSpec | undefined, then: InstanceSpec): InstanceSpec {
  return now && then.holdings.every(({ name }) => now.holdings.some((each) => each.name === name)) ? now : then;
}

/** Beside the original, which it must not disturb: so it has no ports, no RCON and no schedule of any kind. */
function copyOf(spec: InstanceSpec, id: string): InstanceSpec {
  const copy = relocate(spec, id, ({ name, source }) => {
    if (!source.startsWith("/")) return `${id}-${source}`.slice(0, 63);
    return name === "root" ? join(dirname(source), id) : `${source}-${id}`;
  });
  return { ...copy, backups: [], holdings: copy.holdings.map((each) => ({ ...each, bulk: each.bulk && "none" })) };
}
