// A new, empty machine gets every instance back from one target and the recovery code.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import type { Instance } from "../instances/instance.js";
import { type Backup, type Manifest, markOf, newestOf, oldestFirst } from "./backup.js";
import { choose, type Listing, listBackups, listOn } from "./catalogue.js";
import type { Task } from "./custodian.js";
import { custodianFor, custodianOf, type Data } from "./data.js";
import { bear, restoreInto } from "./restore.js";
import { defaultTarget } from "./series.js";

/** The id of a folder that was named by its path, until its own is known. */
const AD_HOC_TARGET = "recovery.folder";

export interface Recovered {
  instance: string;
  outcome: "restored" | "kept" | "failed";
  detail: string;
}

export interface RecoveryOrder extends Task {
  /** A target's id, or a folder's absolute path. */
  storage: string;
  code: string;
  /** Also overwrites instances that have data here. */
  confirmed: boolean;
}

/** It can be run again: what has data already is kept, unless that is confirmed. */
export async function recoverHost(data: Data, caller: Principal, order: RecoveryOrder): Promise<Recovered[]> {
  data.core.authority.admit(caller, "restore");
  if (!order.storage.startsWith("/")) return recoverFrom(data, caller, order);
  const path = order.storage;
  if (!["hostler", "hostler-proxmox"].some((name) => existsSync(join(path, name))))
    throw new HostlerError(
      "not_found",
      `${path} is neither a declared storage nor a folder with "hostler" in it; check its path`,
    );
  const declared = data.targets.all().find((target) => target.path === path)?.spec.id;
  if (declared) return recoverFrom(data, caller, { ...order, storage: declared });
  const policy = { keep: {}, isDefault: false, schedulable: true };
  const folder = {
    type: "local-dir",
    label: "",
    path,
    durableId: "",
    class: "slow",
    role: "backup",
    state: "attached",
  } as const;
  await data.targets.put({ id: AD_HOC_TARGET, ...folder, policy, credentials: {} });
  return recoverFrom(data, caller, { ...order, storage: AD_HOC_TARGET }).finally(() =>
    data.targets.forget(AD_HOC_TARGET),
  );
}

async function recoverFrom(data: Data, caller: Principal, order: RecoveryOrder): Promise<Recovered[]> {
  const { storage, code, signal } = order;
  await recoverKeys(data, storage, code, signal);
  const newest = newestOf(await listOn(data, storage, signal));
  if (!newest) throw new HostlerError("not_found", `there are no backups on "${storage}"; check its path`);
  const manifest = await custodianOf(data, newest).manifestOf(newest, signal);
  await adoptStorage(data, manifest, newest, order);
  const listing = await listBackups(data, signal);
  for (const problem of listing.problems) order.progress(problem);
  const born = listing.backups.filter((each) => oldestFirst(each, newest) > 0).map(({ instance }) => instance);
  const results: Recovered[] = [];
  for (const instance of new Set([...manifest.siblings, ...born])) {
    const result = await recoverOne(data, caller, instance, listing, order).catch((error: unknown) => {
      signal.throwIfAborted();
      return { outcome: "failed" as const, detail: messageOf(error) };
    });
    results.push({ instance, ...result });
  }
  return results;
}

/** A target need not have a repository if a custodian keeps backups there in its own way. */
async function recoverKeys(data: Data, storage: string, code: string, signal: AbortSignal): Promise<void> {
  const found = await Promise.all(data.custodians.map((custodian) => custodian.recover?.(storage, code, signal)));
  await data.targets
    .use(storage, (place) => data.repositories.recover(storage, place, code, signal))
    .catch((error: unknown) => {
      if (!found.includes(true) || !hasCode(error, "not_found", "unsupported")) throw error;
    });
}

/** The lost host's other targets. The one that we read from may be somewhere else now, and stands as it is declared. */
async function adoptStorage(
  data: Data,
  manifest: Manifest,
  source: Backup,
  { code, signal, progress }: RecoveryOrder,
): Promise<void> {
  const { targets } = data;
  const here = targets.find(source.foundOn)?.spec;
  for (const spec of manifest.storage.filter(({ id }) => !targets.find(id))) {
    const { type, path, durableId, credentials, hostKey, region, caCertificate } = here ?? spec;
    const whereabouts = spec.id === source.storage && {
      type,
      path,
      durableId,
      credentials,
      hostKey,
      region,
      caCertificate,
    };
    const { state, detail } = await targets.put({ ...spec, ...whereabouts });
    progress(`storage ${spec.id}: ${state}${detail && ` (${detail})`}`);
    // Most share the one key. One that has no backups, or another code, shows in the listing.
    await recoverKeys(data, spec.id, code, signal).catch(() => {});
  }
  if (source.foundOn === AD_HOC_TARGET && targets.find(source.storage)?.state === "attached")
    await targets.forget(AD_HOC_TARGET);
  // What was the only target may now have company, and the backups that name none must still find it.
  const implied = targets.find(defaultTarget(manifest.storage)?.id ?? "")?.spec;
  if (implied && !defaultTarget(targets.all().map(({ spec }) => spec)))
    await targets.put({ ...implied, policy: { ...implied.policy, isDefault: true } });
}

async function recoverOne(
  data: Data,
  caller: Principal,
  id: string,
  listing: Listing,
  order: RecoveryOrder,
): Promise<Omit<Recovered, "instance">> {
  const own = listing.backups.filter(({ instance }) => instance === id);
  if (!own.some(({ set }) => !set) && listing.problems.length === 0)
    return { outcome: "kept", detail: "it was never backed up" };
  const sources = choose(data, listing, id, "");
  const [newest] = sources;
  const { spec, running, good = {} } = await custodianOf(data, newest).manifestOf(newest, order.signal);
  const isFree = async (instance: Instance, set: string): Promise<boolean> =>
    order.confirmed || custodianFor(data, instance.spec).isVacant(instance, set);
  // A second recovery with --yes would also overwrite those that the first has brought back and started.
  const overwrite = `"hostler restore ${id} --yes" overwrites that`;
  const known = data.instances.find(id);
  const instance = known ?? bear(data, spec, newest.lineage, false);
  const kept = known !== undefined && !(await isFree(known, ""));
  if (!kept) {
    await restoreInto(data, caller, instance, sources, order, (place) => {
      if (!order.confirmed) throw new HostlerError("conflict", `there is data in ${place}; ${overwrite}`);
    });
    instance.update({ lineage: newest.lineage });
  }
  for (const { name } of instance.spec.holdings.filter(({ bulk }) => bulk)) {
    const bulk = own.find(({ set }) => set === name);
    if (bulk && (await isFree(instance, name))) await restoreInto(data, caller, instance, [bulk], order);
  }
  if (kept) return { outcome: "kept", detail: `it has data here; ${overwrite}` };
  for (const backup of own.toReversed()) data.ledgers.update(backup.lineage, backup, { last: markOf(backup) });
  for (const [storage, mark] of Object.entries(good)) {
    // On a target that is away it may still be there, and must not expire when that is back.
    const isGone = own.some(({ foundOn }) => foundOn === storage) && !own.some((each) => each.id === mark.id);
    if (!isGone) data.ledgers.recordVerdict(newest.lineage, storage, mark, true);
  }
  if (running && instance.spec.state !== "stopped") instance.update({ desired: "running" });
  await data.instances.bringIntoLine(instance);
  return { outcome: "restored", detail: `as of ${new Date(newest.at).toISOString()}, and ${instance.state}` };
}
