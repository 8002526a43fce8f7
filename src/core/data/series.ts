// A series is the backups of one set of an instance on one target. Schedules and retention are per series.
import { type Cadence, isFolder, type Retention, type TargetSpec } from "../../storage/targets/target.js";
import type { Hooks, InstanceSpec } from "../instances/spec.js";
import { SNAPSHOTS } from "./backup.js";

export interface Series {
  storage: string;
  set: string;
  when: Cadence | undefined;
  keep: Retention;
  exclude: string[];
  cold: boolean;
  hooks: Hooks | undefined;
  testEveryMs: number;
}

export function keyOf({ storage, set }: Pick<Series, "storage" | "set">): string {
  return `${storage}/${set}`;
}

/** The one that is marked so, or else the only one that is for backups. */
export function defaultTarget(targets: readonly TargetSpec[]): TargetSpec | undefined {
  const usable = targets.filter(({ state }) => state !== "decommissioned");
  const [only, ...others] = usable.filter(({ role }) => role === "backup" || role === "offsite");
  return usable.find(({ policy }) => policy.isDefault) ?? (others.length === 0 ? only : undefined);
}

/** Those that it has declared, with what they leave unsaid taken from their targets. */
export function seriesOf(spec: InstanceSpec, targets: readonly TargetSpec[]): Series[] {
  const policyOf = (id: string): TargetSpec["policy"] | undefined => targets.find((each) => each.id === id)?.policy;
  const own = spec.backups.map(({ storage: named, when, keep, hooks = spec.saving, ...rest }) => {
    const storage = named || (defaultTarget(targets)?.id ?? "");
    const policy = policyOf(storage);
    return { ...rest, storage, set: "", hooks, when: when ?? policy?.when, keep: keep ?? policy?.keep ?? {} };
  });
  const bulk = spec.holdings.flatMap(({ name: set, bulk: storage }) => {
    if (!storage || storage === "none") return [];
    const policy = policyOf(storage);
    const { when, keep } = policy?.when || !own[0] ? (policy ?? {}) : own[0];
    return { storage, set, when, keep: keep ?? {}, exclude: [], cold: false, hooks: undefined, testEveryMs: 0 };
  });
  return [...own, ...bulk];
}

/** For a backup that no policy describes. It has the hooks of the first that there is, and nothing is ever pruned. */
export function adHocSeries(spec: InstanceSpec, storage: string): Series {
  const { exclude = [], cold = false, hooks = spec.saving } = spec.backups[0] ?? {};
  // A snapshot is of everything, so that a rollback is whole.
  return {
    storage,
    set: "",
    when: undefined,
    keep: {},
    exclude: storage === SNAPSHOTS ? [] : exclude,
    cold,
    hooks,
    testEveryMs: 0,
  };
}

export const TIERS = ["snapshot", "local", "offsite"] as const;
export type Tier = (typeof TIERS)[number];

export function tierOf(target: TargetSpec | undefined): Tier {
  if (!target) return "snapshot";
  return target.role !== "offsite" && isFolder(target) ? "local" : "offsite";
}
