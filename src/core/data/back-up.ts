// Making backups, and dropping those that have had their time.

import { excerpt, HostlerError, messageOf } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { AGENT, isTrusted, type Principal } from "../authority/principal.js";
import type { Progress } from "../image.js";
import type { Instance } from "../instances/instance.js";
import { admit, attach, cancelRestart, change, convergeLater, halt } from "../instances/supervise.js";
import { ration } from "./allowance.js";
import { type Backup, type BackupFacts, type Cause, markOf, SNAPSHOTS, shortId } from "./backup.js";
import type { SavedBackup, Task } from "./custodian.js";
import { custodianFor, type Data } from "./data.js";
import { quiesced } from "./hooks.js";
import { expired, keepsAll } from "./retention.js";
import { adHocSeries, defaultTarget, keyOf, type Series, seriesOf } from "./series.js";

export interface BackupOptions {
  /** Only to this target. */
  storage?: string | undefined;
  force?: boolean | undefined;
  run?: string | undefined;
  /** What that run had made before a crash. Their series are left out. */
  done?: Backup[] | undefined;
  progress?: Progress | undefined;
}

export interface BackupResult {
  backups: SavedBackup[];
  /** A sentence for each that could not be made. */
  failures: string[];
}

export type Occasion = Pick<BackupFacts, "run" | "at" | "order" | "cause" | "name"> & { force: boolean };

export function occasion(
  { ledgers }: Data,
  cause: Cause,
  { run = randomId(), name = "", force = false } = {},
): Occasion {
  const at = Date.now();
  return { cause, run, name, force, at, order: ledgers.nextOrder(at) };
}

export function declaredSeries({ targets }: Data, { spec }: Instance): Series[] {
  return seriesOf(
    spec,
    targets.all().map((target) => target.spec),
  );
}

/** Throws at once if it is refused. The promise rejects only if no backup at all could be made. */
export function backUp(
  data: Data,
  caller: Principal,
  instance: Instance,
  options: BackupOptions,
): Promise<BackupResult> {
  const { authority } = data.core;
  authority.admit(caller, "backup", instance.subject);
  if (options.force) authority.authorise(caller, "force-backup");
  if (options.storage === SNAPSHOTS) authority.authorise(caller, "snapshot-instance");
  const series = chooseSeries(data, instance, options.storage).filter(
    (each) => !options.done?.some((done) => keyOf(done) === keyOf(each)),
  );
  if (!authority.allows(caller, "exceed-quota")) {
    const quotas = { hour: limits.requestedBackupsPerHour, day: limits.requestedBackupsPerDay };
    ration(data, instance, caller, "backups", quotas);
  }
  const when = occasion(data, isTrusted(caller) ? "owner" : "request", options);
  return backUpAll(data, instance, series, when, options.progress);
}

function chooseSeries(data: Data, instance: Instance, storage: string | undefined): Series[] {
  const declared = declaredSeries(data, instance).filter((series) => !storage || series.storage === storage);
  if (declared.some(({ set }) => storage || !set)) return declared;
  const target = storage || defaultTarget(data.targets.all().map(({ spec }) => spec))?.id;
  if (target === SNAPSHOTS || (target && data.targets.find(target)))
    return [adHocSeries(instance.spec, target), ...declared];
  throw storage
    ? new HostlerError("not_found", `there is no storage ${excerpt(storage)}; see "hostler storage ls"`)
    : new HostlerError(
        "invalid_request",
        `"${instance.id}" has nowhere to be backed up; declare a [[storage]], and give the instance backup = { storage = "ITS_ID" }`,
      );
}

/** Each takes its own turn, so that the server is free in between. */
export async function backUpAll(
  data: Data,
  instance: Instance,
  all: Series[],
  when: Occasion,
  progress: Progress = () => {},
): Promise<BackupResult> {
  const result: BackupResult = { backups: [], failures: [] };
  const errors: HostlerError[] = [];
  instance.backingUp++;
  for (const series of all) {
    await backUpOne(data, instance, series, when, progress).then(
      (backup) => result.backups.push(backup),
      (error: unknown) => {
        errors.push(HostlerError.from(error));
        result.failures.push(`the backup of "${instance.id}" to "${series.storage}" failed: ${messageOf(error)}`);
      },
    );
  }
  instance.backingUp--;
  const [first] = errors;
  if (first && result.backups.length === 0) throw new HostlerError(first.code, result.failures.join("\n"), first);
  return result;
}

async function backUpOne(
  data: Data,
  instance: Instance,
  series: Series,
  when: Occasion,
  progress: Progress,
): Promise<SavedBackup> {
  const { ledgers, core } = data;
  const { id, record } = instance;
  const saving = change(instance, AGENT, "backup", async (signal) => {
    await attach(instance, signal, true);
    return save(data, instance, series, when, { signal, progress });
  });
  const backup = await audited(data, instance, series, when, saving)
    .catch((error: unknown) => {
      if (core.authority.isDraining) throw error;
      const count = 1 + (ledgers.find(record.lineage, series)?.failure?.count ?? 0);
      ledgers.update(record.lineage, series, { failure: { at: Date.now(), reason: messageOf(error), count } });
      core.events.publish("backup.failed", id, `to ${series.storage}: ${messageOf(error)}`);
      throw error;
    })
    .finally(() => (series.cold ? convergeLater(instance) : undefined));
  ledgers.update(record.lineage, series, {
    last: markOf(backup),
    failure: undefined,
    ...(when.cause === "schedule" && { scheduledAt: when.at }),
  });
  core.events.publish("backup.done", id, `${shortId(backup)} on ${series.storage}`);
  if (when.cause === "request" || keepsAll(series.keep)) return backup;
  const spared = (): string[] => [backup.id, ledgers.find(record.lineage, series)?.good?.id ?? ""];
  await thin(data, instance, series, (backups) => expired(backups, series.keep, Date.now(), spared())).catch(
    (error: unknown) => backup.warnings.push(`old backups could not be removed: ${messageOf(error)}`),
  );
  return backup;
}

/** Puts the outcome of `saving` in the audit log, whatever it is. */
export async function audited(
  { audit }: Data,
  { id }: Instance,
  { storage }: Series,
  { cause }: Occasion,
  saving: Promise<SavedBackup>,
): Promise<SavedBackup> {
  const entry = { actor: cause, action: "backup", target: id };
  const backup = await saving.catch((error: unknown) => {
    audit.note({ ...entry, outcome: "failed", detail: `to ${storage}: ${messageOf(error)}` });
    throw error;
  });
  audit.note({ ...entry, outcome: "done", detail: shortId(backup) });
  return backup;
}

/** From within the instance's queue, which is what keeps the supervisor from starting it meanwhile. */
export async function save(
  data: Data,
  instance: Instance,
  series: Series,
  when: Occasion,
  task: Task,
): Promise<SavedBackup> {
  const { spec, id, record } = instance;
  const { storage, set, exclude } = series;
  const { force, ...rest } = when;
  const obstacle = instance.parts.care.obstacle(instance) ?? (record.unprovisioned ? "it has never run" : undefined);
  if (obstacle) throw new HostlerError("capacity_unavailable", obstacle);
  // Before a server is disturbed for nothing.
  if (storage !== SNAPSHOTS) await data.targets.use(storage, async () => {});
  const manifest = {
    spec: { ...spec, launch: instance.proven },
    running: instance.record.desired !== "stopped",
    siblings: data.instances.all().map((each) => each.id),
    storage: data.targets.all().map((target) => target.spec),
    good: data.ledgers.goodOf(record.lineage),
  };
  const facts = { ...rest, instance: id, lineage: record.lineage, storage, set };
  if (series.cold) {
    cancelRestart(instance);
    await halt(instance, task.signal);
    await admit(instance);
  }
  return quiesced(instance, series.hooks, task.signal, () =>
    custodianFor(data, spec).save(instance, { ...task, facts, manifest, exclude, force }),
  );
}

/** Forgets what `pick` chooses among a series' backups. Those of another lineage, or made for another target, are not offered. */
export function thin(
  data: Data,
  instance: Instance,
  { storage, set }: Pick<Series, "storage" | "set">,
  pick: (backups: Backup[]) => Backup[],
): Promise<void> {
  const custodian = custodianFor(data, instance.spec);
  const isOurs = (each: Backup): boolean =>
    each.lineage === instance.record.lineage && each.storage === storage && each.set === set;
  return betweenThinnings(data, instance, async (signal) => {
    const old = pick((await custodian.list(storage, signal)).filter(isOurs)).filter(
      ({ id }) => id !== instance.underTest,
    );
    if (old.length === 0) return;
    await custodian.forget(storage, old, signal);
    const detail = `${old.map(shortId).join(" ")} on ${storage}`;
    data.audit.note({ actor: "agent", action: "expire", target: instance.id, outcome: "done", detail });
    // Targets are pruned once a day, since that may rewrite much of them.
    if (storage === SNAPSHOTS) await custodian.prune(storage, signal);
  });
}

/** None of its backups expires while `work` runs. */
export function betweenThinnings<T>(
  { core }: Data,
  { id }: Instance,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return core.queues.run(`thin:${id}`, work);
}
