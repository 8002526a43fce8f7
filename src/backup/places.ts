// Where an instance's holdings are on this host.
import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";
import type { Instance } from "../core/instances/instance.js";
import { type Holding, type InstanceSpec, isGuest } from "../core/instances/spec.js";
import { volumeDisk, volumeFolder } from "../storage/volumes.js";
import { HostlerError, unless } from "../wire/errors.js";
import { isWithin } from "../wire/paths.js";
import { literalPattern } from "../wire/patterns.js";
import type { FileParts } from "./parts.js";

export function isVolume({ source }: Holding): boolean {
  return !source.startsWith("/");
}

/** With its links resolved, as far as it exists. */
export function realPath(path: string): string {
  return (
    unless(["ENOENT", "ENOTDIR"], () => realpathSync.native(path)) ?? join(realPath(dirname(path)), basename(path))
  );
}

export function pathOf({ core }: FileParts, spec: InstanceSpec, holding: Holding): string {
  if (!isVolume(holding)) return realPath(holding.source);
  const directory = core.volumes.path(holding.source);
  const asDisk = core.drivers.some(({ name, sharesVolumes }) => name === spec.launch?.driver && !sharesVolumes);
  return realPath((asDisk ? volumeDisk : volumeFolder)(directory));
}

/** Those that a backup of `set` names. One that lies within another of them comes with that. */
export function holdingsOf(parts: FileParts, spec: InstanceSpec, set: string): Holding[] {
  const chosen = spec.holdings.filter(({ name, bulk }) => (set ? name === set : !bulk));
  const paths = chosen.map((holding) => pathOf(parts, spec, holding));
  const isCovered = (path: string, index: number): boolean =>
    paths.some((other, at) => (other === path ? at < index : isWithin(path, other)));
  return chosen.filter((_, index) => !isCovered(paths[index] ?? "", index));
}

/** A pattern may also begin with the folder's own path, as the host or the guest knows it. Bulk data within it is left out. */
export function exclusionsFor(parts: FileParts, spec: InstanceSpec, holding: Holding, patterns: string[]): string[] {
  const path = pathOf(parts, spec, holding);
  const mounts = isGuest(spec.launch) ? spec.launch.mounts.filter(({ source }) => source === holding.source) : [];
  const prefixes = [holding.source, ...mounts.map(({ target }) => target)].filter((prefix) => prefix.startsWith("/"));
  const own = patterns.flatMap((pattern) => {
    const prefix = prefixes.find((each) => pattern.startsWith(`${each}/`));
    return prefix ? pattern.slice(prefix.length) : pattern;
  });
  const bulk = spec.holdings.filter((other) => other.bulk).map((other) => pathOf(parts, spec, other));
  const within = bulk.filter((other) => other !== path && isWithin(other, path));
  return [...own, ...within.map((other) => literalPattern(relative(path, other)))];
}

export function isEmpty(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats === undefined;
  return unless(["EACCES"], () => readdirSync(path).every((name) => name === "lost+found")) ?? false;
}

/** A restore replaces all that is in a folder, and a backup of backups never ends. */
export function requireApart({ home, targets }: FileParts, { id }: Instance, path: string): void {
  const ours = [
    home,
    ...targets.all().flatMap((target) => (target.path && existsSync(target.path) ? realPath(target.path) : [])),
  ];
  const inside = ours.find((other) => isWithin(other, path));
  if (!inside) return;
  throw new HostlerError(
    "invalid_request",
    `${inside}, where Hostler keeps its own data, is within ${path}, a folder of "${id}"; move one of them`,
  );
}
