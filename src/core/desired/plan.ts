// What would have to be done for some desired state. It changes nothing, and takes time in proportion to the state.
import { existsSync } from "node:fs";
import type { TargetSpec } from "../../storage/targets/target.js";
import { volumeOn } from "../../storage/volumes.js";
import { limits } from "../../wire/limits.js";
import {
  backupConcerns,
  concernsOfChange,
  concernsOfNew,
  type Surroundings,
  storageConcerns,
} from "../authority/concerns.js";
import type { Data } from "../data/data.js";
import { seriesOf } from "../data/series.js";
import type { Source } from "../instances/instance.js";
import { type InstanceSpec, isSame } from "../instances/spec.js";
import { type Concern, type Desired, differences, type Step } from "./step.js";
import { problemsOf, refuse } from "./validate.js";

export interface PlanOptions {
  source: Source;
  /** Who declared each storage target. */
  ownerOf(storage: string): Source | undefined;
  /** Whether the source says of this just what it said last time. */
  isRepeated(step: Pick<Step, "kind" | "id">, spec: object): boolean;
  /** Somebody has asked for it just now. Otherwise a repeated entry does not undo a job or a command. */
  explicit: boolean;
}

const DECLARED_HERE: Concern = { reason: "it is declared on the machine itself", losesData: false };

export function plan(data: Data, desired: Desired, options: PlanOptions): Step[] {
  const before = data.targets.all().map(({ spec }) => spec);
  const storage = desired.storage.flatMap((spec) => storageStep(data, spec, options) ?? []);
  const changed = storage.flatMap((step) => (step.kind === "storage" && step.spec) || []);
  const after = [...changed, ...before.filter(({ id }) => !changed.some((spec) => spec.id === id))];
  const declared = new Set(desired.instances.map(({ id }) => id));
  const others = data.instances.all().filter(({ id }) => !declared.has(id));
  // First, since what follows takes the product of the two numbers.
  if (declared.size + others.length > limits.instances)
    refuse([`a host can have at most ${limits.instances} instances`]);
  if (after.length > limits.storageTargets)
    refuse([`a host can have at most ${limits.storageTargets} storage targets`]);

  const host = surroundings(data, desired, { before, after });
  const instances = desired.instances.flatMap((spec) => instanceStep(data, spec, host, options) ?? []);
  const pathOf = ({ id, path }: TargetSpec): string => path || (data.targets.find(id)?.path ?? "");
  const touched = instances.flatMap((step) => (step.kind === "instance" && step.spec) || []);
  const checked = changed.length > 0 ? [...desired.instances, ...others.map(({ spec }) => spec)] : touched;
  refuse(checked.flatMap((spec) => problemsOf(spec, after, pathOf)));
  // A target's policy, or a new default target, changes the backups of instances whose own entries stand.
  const knockOn =
    storage.length > 0 ? data.instances.all().flatMap(({ spec }) => backupConcerns(spec, spec, host)) : [];
  for (const step of storage) step.concerns = distinct([...step.concerns, ...knockOn]);

  const removal = (kind: Step["kind"], id: string, reason: string): Step => ({
    kind,
    id,
    action: "remove",
    changes: [],
    concerns: [{ reason, losesData: true }],
  });
  return [
    ...storage,
    ...instances,
    ...others
      .filter(({ record }) => record.source === options.source && !record.removal)
      .map(({ id }) => removal("instance", id, "it is no longer declared")),
    ...before
      .filter(({ id }) => options.ownerOf(id) === options.source && !desired.storage.some((spec) => spec.id === id))
      .map(({ id }) => removal("storage", id, "it is no longer declared, and would be detached")),
  ];
}

function distinct(concerns: Concern[]): Concern[] {
  return [...new Map(concerns.map((concern) => [concern.reason, concern])).values()];
}

function storageStep({ targets, custodians }: Data, written: TargetSpec, options: PlanOptions): Step | undefined {
  const [{ id }, kind] = [written, "storage" as const];
  const before = targets.find(id)?.spec;
  const owner = options.ownerOf(id);
  if (options.isRepeated({ kind, id }, written) && (!options.explicit || (options.source === "config" && before)))
    return undefined;
  // So that they can be taken out of the file once they have been stored.
  const sameServer = before?.durableId === written.durableId && before.type === written.type;
  const spec =
    sameServer && isSame(written.credentials, {}) ? { ...written, credentials: before.credentials } : written;
  if (before && isSame(before, spec)) return undefined;
  if (before && sameServer && before.path === spec.path && before.class !== spec.class)
    refuse([
      `the storage "${id}" was attached as ${before.class}, and its class is set once; remove it and declare it again`,
    ]);
  const foreign = before && options.source === "hub" && owner !== "hub" && owner !== undefined;
  const trustsServers = custodians.some((custodian) => custodian.trustsServers);
  const concerns = [...storageConcerns(before, spec, trustsServers), ...(foreign ? [DECLARED_HERE] : [])];
  return { kind, id, spec, concerns, action: before ? "update" : "create", changes: differences(before, spec) };
}

function instanceStep(
  { instances, core }: Data,
  spec: InstanceSpec,
  host: Surroundings,
  options: PlanOptions,
): Step | undefined {
  const [{ id }, kind] = [spec, "instance" as const];
  const { source, explicit } = options;
  const record = instances.find(id)?.record;
  const repeated = (): boolean => options.isRepeated({ kind, id }, spec);
  if (record?.removal) return undefined;
  if (!record) {
    if (!explicit && repeated()) return undefined;
    const namesake = core.registry.find(core.registry.idOf(id))?.record;
    const whose = namesake?.team ? ` of the team "${namesake.team}"` : "";
    if (namesake) refuse([`the instance "${id}" has the name of a sandbox${whose}; remove that, or use another id`]);
    return {
      kind,
      id,
      spec,
      action: "create",
      changes: differences(undefined, spec),
      concerns: concernsOfNew(spec, host),
    };
  }
  const foreign = record.source !== source && record.source !== "agent";
  if (isSame(record.spec, spec)) {
    const drifted = spec.state && explicit && (record.desired === "stopped") !== (spec.state === "stopped");
    const action = spec.state === "stopped" ? "stop" : "start";
    if (drifted) return { kind, id, action, changes: [], concerns: [] };
    const returns = (!record.declared && !foreign) || (record.source === "agent" && source !== "hub");
    return returns ? { kind, id, spec, action: "update", changes: [], concerns: [] } : undefined;
  }
  // Of two local sources, the one that the owner has touched last stands.
  if (foreign && source !== "apply" && repeated()) return undefined;
  const concerns = [
    ...concernsOfChange(record.spec, spec, host),
    ...(foreign && source === "hub" ? [DECLARED_HERE] : []),
  ];
  return { kind, id, spec, concerns, action: "update", changes: differences(record.spec, spec) };
}

function surroundings(data: Data, desired: Desired, targets: Record<"before" | "after", TargetSpec[]>): Surroundings {
  const { core, instances, ledgers } = data;
  let users: Map<string, string[]> | undefined;
  const usersOf = (volume: string): string[] => {
    if (!users) {
      users = new Map();
      for (const { id, holdings } of [...desired.instances, ...instances.all().map(({ spec }) => spec)])
        for (const { source } of holdings) users.set(source, [...(users.get(source) ?? []), id]);
    }
    return users.get(volume) ?? [];
  };
  // A disk may bring the volumes of another machine, which this one has no record of.
  const isOnDisk = (volume: string): boolean =>
    data.targets.all().some(({ path, state }) => path && state === "attached" && existsSync(volumeOn(path, volume)));
  return {
    core,
    isTaken: (volume, by) => core.volumes.exists(volume) || isOnDisk(volume) || usersOf(volume).some((id) => id !== by),
    seriesOf: (spec, when) => seriesOf(spec, targets[when]),
    hasBackups: (id, series) => ledgers.find(instances.find(id)?.record.lineage ?? "", series)?.last !== undefined,
  };
}
