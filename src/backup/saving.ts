// Gathering all that an instance is made of into one backup.
import { mkdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Repository, Tree } from "../core/data/archive.js";
import type { SavedBackup, SaveOrder } from "../core/data/custodian.js";
import type { Instance } from "../core/instances/instance.js";
import { type Holding, isGuest } from "../core/instances/spec.js";
import { convertDisk } from "../linux/disk-image.js";
import { makeFoldersSync } from "../linux/folders.js";
import { runTool } from "../linux/tool.js";
import { HostlerError } from "../wire/errors.js";
import { formatBytes } from "../wire/limits.js";
import { isWithin } from "../wire/paths.js";
import {
  backupOf,
  backupsAmong,
  type Contents,
  encodeContents,
  filledIn,
  labelsOf,
  type Part,
  RUNNERS_OWN,
} from "./contents.js";
import type { FileParts } from "./parts.js";
import { exclusionsFor, holdingsOf, isEmpty, isVolume, pathOf, realPath, requireApart } from "./places.js";

export async function saveFiles(
  parts: FileParts,
  repository: Repository,
  instance: Instance,
  order: SaveOrder,
): Promise<SavedBackup> {
  const { facts, manifest, signal, progress } = order;
  const { spec } = manifest;
  const archives = await repository.list(signal);
  const previous = backupsAmong(archives, facts.storage).findLast(
    ({ lineage, set }) => lineage === facts.lineage && set === facts.set,
  );
  const parent = archives.find(({ id }) => id === previous?.id);
  const holdings = holdingsOf(parts, spec, facts.set);
  // The same path each time, so that restic finds what has not changed.
  const stage = join(parts.home, "staging", instance.id);
  const copies: (() => Promise<unknown>)[] = [];
  const found = holdings.flatMap((holding, index) => {
    const part = partOf(parts, instance, holding, order);
    if (!part || part.form === "folder") return part ?? [];
    const copy = join(stage, `${index}`);
    copies.push(() => copyPart(part, copy, signal));
    return { ...part, path: copy };
  });
  const { own, absent, warnings } = await runnersParts(instance, order, found);
  const filled = requireData(parts, order, filledIn(parent), absent);

  instance.note({ custody: { stages: [stage] } });
  await parts.ids.remove(stage);
  makeFoldersSync(stage, 0o700);
  const copyAll = async (): Promise<void> => {
    for (const copy of copies) await copy();
  };
  const machine = await saveMachine(parts, instance, stage, order, copyAll);
  const contents: Contents = { manifest, machine, parts: [...found, ...own], privileged: parts.ids.privileged };
  if (contents.parts.length === 0 && !machine)
    throw new HostlerError("not_found", "it has never run, and has no data yet; start it first");
  const index = join(stage, "index.json");
  writeFileSync(index, encodeContents(contents), { mode: 0o600 });

  const trees: Tree[] = [
    ...contents.parts.filter(({ form }) => form === "folder"),
    ...[stage, ...Object.values(machine?.layers ?? {})].map((path) => ({ path, exclude: [] })),
  ];
  const saved = await repository.save(trees, {
    signal,
    labels: labelsOf(facts, index, [...filled, ...own.map(({ name }) => name)]),
    parent: parent?.id,
    asGuest: isGuest(spec.launch),
    progress: (done, total) => progress(`saving to ${facts.storage}: ${formatBytes(done)} of ${formatBytes(total)}`),
  });
  const backup = backupOf(saved, facts.storage);
  if (!backup) throw new HostlerError("internal_error", "the backup came back without its labels");
  return { ...backup, bytes: saved.bytes, warnings };
}

/**
 * Refuses a backup that would be hollow, and gives the names of the folders that have data. A disk can be missing from
 * any folder of the host, also from one within the root. A volume in the instance's backup is empty only if the guest wants it so.
 */
function requireData(
  parts: FileParts,
  { manifest: { spec }, facts: { set }, force }: SaveOrder,
  filledBefore: string[],
  absent: string[],
): string[] {
  const folders = spec.holdings.filter((each) => (set ? each.name === set : !each.bulk && !isVolume(each)));
  const empty = folders.filter((holding) => isEmpty(pathOf(parts, spec, holding)));
  const isOwed = (name: string): boolean => filledBefore.includes(name) || (name === "root" && !isGuest(spec.launch));
  const [loss] = [
    ...empty.filter(({ name }) => isOwed(name)).map(({ source }) => `${source} is empty`),
    ...absent.filter((name) => isOwed(RUNNERS_OWN + name)).map((name) => `the volume "${name}" has gone`),
  ];
  if (loss && !force) {
    const advice = 'mount its disk, or restore it; "hostler backup --force" takes it as it is';
    throw new HostlerError("conflict", `${loss}, and a backup of that would push out the good ones; ${advice}`);
  }
  return folders.filter((holding) => !empty.includes(holding)).map(({ name }) => name);
}

/** Undefined for what holds no data: a volume that has never been used, a socket or a device. */
function partOf(
  parts: FileParts,
  instance: Instance,
  holding: Holding,
  { manifest: { spec }, exclude }: SaveOrder,
): Part | undefined {
  const { name, source } = holding;
  const path = pathOf(parts, spec, holding);
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats && isVolume(holding) && !parts.disks.mounts(instance.id, source)) return undefined;
  if (!stats)
    throw new HostlerError("not_found", `${path} does not exist; check that its disk is mounted, or restore it`);
  const sizeMb = isVolume(holding) ? parts.core.volumes.find(source)?.sizeMb : undefined;
  if (stats.isFile()) return { name, path, sizeMb, form: isVolume(holding) ? "disk" : "file", exclude: [] };
  if (!stats.isDirectory()) return undefined;
  requireApart(parts, instance, path);
  return { name, path, sizeMb, form: "folder", exclude: exclusionsFor(parts, spec, holding, exclude) };
}

function copyPart({ form, path }: Part, copy: string, signal: AbortSignal): Promise<unknown> {
  if (form === "disk")
    return convertDisk({ driver: "raw", file: { driver: "file", filename: path } }, "qcow2", copy, signal);
  return runTool(["cp", "-a", "--", path, copy], { purpose: `copy ${path}`, timeoutMs: 3_600_000, signal });
}

/** `alongside` runs while the guest stands still, so that a VM's disks are all of one moment. */
async function saveMachine(
  { disks, guests, core }: FileParts,
  { id }: Instance,
  stage: string,
  { manifest, facts: { set }, signal }: SaveOrder,
  alongside: () => Promise<void>,
): Promise<Contents["machine"]> {
  const { launch } = manifest.spec;
  if (!isGuest(launch) || !disks.has(id)) return alongside().then(() => undefined);
  if (disks.seedOf(id)) await guests.build(id, launch, signal);
  if (set) return disks.whileStill(id, signal, alongside).then(() => undefined);
  const path = join(stage, "machine");
  mkdirSync(path);
  const facts = await disks.export(id, path, signal, alongside);
  return {
    path,
    facts,
    layers: Object.fromEntries(facts.image.layers.map((layer) => [layer, core.assets.path(layer)])),
  };
}

/** Exclusions are not for these: a pattern for logs would take a database's own. */
async function runnersParts(
  { parts: { runners } }: Instance,
  { manifest: { spec }, facts, signal }: SaveOrder,
  found: Part[],
): Promise<{ own: Part[]; absent: string[]; warnings: string[] }> {
  const { launch, holdings } = spec;
  const {
    folders = {},
    absent = [],
    omitted = [],
  } = (!facts.set && launch && (await runners[launch.driver].ownFolders?.(launch, signal))) || {};
  const isDeclared = (phrase: string): boolean => {
    const path = / at (\/.*)$/.exec(phrase)?.[1];
    return path !== undefined && holdings.some(({ source }) => isWithin(path, source));
  };
  const own = Object.entries(folders)
    .map(([name, path]): Part => ({ name: RUNNERS_OWN + name, form: "folder", path: realPath(path), exclude: [] }))
    .filter(({ path }) => !found.some((part) => isWithin(path, part.path)));
  const warnings = omitted.filter((phrase) => !isDeclared(phrase)).map((phrase) => `it does not hold ${phrase}`);
  return { own, absent, warnings };
}
