// The rules that hold between instances and storage. State that breaks one is refused whole, whoever sends it.
import { isFolder, type TargetSpec } from "../../storage/targets/target.js";
import { HostlerError } from "../../wire/errors.js";
import { isWithin } from "../../wire/paths.js";
import { keyOf, seriesOf } from "../data/series.js";
import { type InstanceSpec, isDelegated } from "../instances/spec.js";

/** `pathOf` gives a target's folder, or nothing. */
export function problemsOf(
  spec: InstanceSpec,
  targets: TargetSpec[],
  pathOf: (target: TargetSpec) => string,
): string[] {
  const find = (id: string): TargetSpec | undefined => targets.find((target) => target.id === id);
  const unknown = (id: string): string => `names the storage "${id}", which no [[storage]] declares`;
  const placements = spec.holdings.flatMap(({ source, storage, bulk }) => {
    const beneath = targets.filter((each) => pathOf(each) && isWithin(source, pathOf(each)));
    const target = storage ? find(storage) : beneath.sort((a, b) => pathOf(b).length - pathOf(a).length)[0];
    if (storage && !target && !isDelegated(spec.launch)) return unknown(storage);
    if (!target) return [];
    if (!isFolder(target))
      return `puts "${source}" on "${target.id}", which is of type ${target.type} and holds only backups`;
    if (target.class === "slow" && !bulk)
      return `puts the hot data "${source}" on "${target.id}", which is slow; use a fast target, or mark it class = "bulk"`;
    return [];
  });
  const all = seriesOf(spec, targets);
  const backups = all.flatMap((series, index) => {
    const { storage, when } = series;
    const target = find(storage);
    if (!storage)
      return "has a backup with no storage; name one, or mark one [[storage]] with policy = { default = true }";
    if (!target) return unknown(storage);
    if (all.findIndex((other) => keyOf(other) === keyOf(series)) !== index)
      return `has two backups to "${storage}"; keep one`;
    return when && !target.policy.schedulable ? `schedules backups to "${storage}", which is not schedulable` : [];
  });
  return [...placements, ...backups].map((problem) => `the instance "${spec.id}" ${problem}`);
}

export function refuse(problems: string[]): void {
  if (problems.length > 0) throw new HostlerError("invalid_request", problems.slice(0, 10).join("\n"));
}
