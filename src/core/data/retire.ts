// Removing instances and detaching storage, which the owner confirms and anybody else needs a signature for.
import type { TargetSpec, TargetStatus } from "../../storage/targets/target.js";
import { excerpt, HostlerError } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import type { Instance, Removal } from "../instances/instance.js";
import { convergeLater } from "../instances/supervise.js";
import { markOf, shortId } from "./backup.js";
import { standsOn } from "./care.js";
import { listBackups } from "./catalogue.js";
import { custodianOf, type Data } from "./data.js";
import { keyOf } from "./series.js";

export async function destroyInstance(
  data: Data,
  caller: Principal,
  instance: Instance,
  removal: Removal,
  confirmed: boolean,
): Promise<void> {
  const { id } = instance;
  data.core.authority.authorise(caller, "overwrite", {
    kind: "data",
    id: `destroying the instance "${id}"`,
    job: `destroy ${id}`,
    confirmed,
  });
  const detail = removal.folders ? "with its volumes and folders" : removal.volumes ? "with its volumes" : "";
  data.audit.append({ actor: caller.door, action: "remove instance", target: id, outcome: "accepted", detail });
  await data.instances.remove(instance, removal);
}

/** By a command, which leaves its folders on the host. */
export async function removeInstance(
  data: Data,
  caller: Principal,
  instance: Instance,
  { confirmed, volumes }: { confirmed: boolean; volumes: boolean },
): Promise<void> {
  const { declared, source } = instance.record;
  if (data.core.authority.allows(caller, "read-configuration") && declared && source === "config" && !confirmed)
    throw new HostlerError(
      "conflict",
      `"${instance.id}" is an instance; take it out of hostler.toml and run "hostler reload" first`,
    );
  // Its owner has dropped it from its file already, and its data stays.
  return destroyInstance(data, caller, instance, { volumes, folders: false }, confirmed || (!declared && !volumes));
}

export function targetNamed({ targets }: Data, id: string): TargetStatus {
  const target = targets.find(id);
  if (target) return target;
  throw new HostlerError("not_found", `there is no storage ${excerpt(id)}; see "hostler storage ls"`);
}

/** Instances with data on it are stopped before it goes, and start again when it is back. */
export async function setStorageState(
  data: Data,
  caller: Principal,
  id: string,
  wanted: Pick<TargetSpec, "state" | "migratedTo">,
  confirmed: boolean,
): Promise<TargetStatus> {
  const { core, audit } = data;
  const { spec } = targetNamed(data, id);
  if (wanted.state === "attached") {
    core.authority.authorise(caller, "attach-storage");
    core.authority.admit(caller, "apply");
  } else
    core.authority.authorise(caller, "overwrite", {
      kind: "data",
      id: `detaching the storage "${id}"`,
      job: `detach-storage ${id}`,
      confirmed,
    });
  audit.append({ actor: caller.door, action: "set storage", target: id, outcome: "accepted", detail: wanted.state });
  const status = await putStorage(data, { ...spec, migratedTo: undefined, ...wanted });
  core.store.sync();
  if (status.state === wanted.state) return status;
  throw new HostlerError(
    "capacity_unavailable",
    `the storage "${id}" is ${status.state}, and will be tried again: ${status.detail}`,
  );
}

/** It is stored before this returns its promise. A disk that is busy at first lets go once its users have stopped. */
export async function putStorage(data: Data, spec: TargetSpec): Promise<TargetStatus> {
  const status = await data.targets.put(spec);
  await followStorage(data, status);
  return status.state === spec.state || spec.state === "attached" ? status : data.targets.put(spec);
}

export async function followStorage({ instances }: Data, { spec: { id }, path }: TargetStatus): Promise<void> {
  const users = instances.all().filter(({ spec, record }) => record.desired !== "stopped" && standsOn(spec, id, path));
  await Promise.all(users.map(convergeLater));
}

export async function removeBackup(
  data: Data,
  caller: Principal,
  id: string,
  confirmed: boolean,
  signal: AbortSignal,
): Promise<void> {
  const { backups } = await listBackups(data, signal);
  const matches = backups.filter((each) => each.id === id || (id.length >= 8 && each.id.startsWith(id)));
  const [backup] = matches;
  if (!backup || matches.some((each) => each.id !== backup.id))
    throw new HostlerError("not_found", `there is no one backup ${excerpt(id)}; see "hostler backup ls"`);
  data.core.authority.authorise(caller, "overwrite", {
    kind: "data",
    id: `deleting the backup ${id} of "${backup.instance}"`,
    job: "",
    confirmed,
  });
  await custodianOf(data, backup).forget(backup.foundOn, [backup], signal);
  const { last, good } = data.ledgers.find(backup.lineage, backup) ?? {};
  const next = backups.find(
    (each) => each.id !== backup.id && each.lineage === backup.lineage && keyOf(each) === keyOf(backup),
  );
  if (last?.id === backup.id) data.ledgers.update(backup.lineage, backup, { last: next && markOf(next) });
  if (good?.id === backup.id) data.ledgers.update(backup.lineage, backup, { good: undefined });
  data.audit.note({
    actor: caller.door,
    action: "delete backup",
    target: backup.instance,
    outcome: "done",
    detail: shortId(backup),
  });
}
