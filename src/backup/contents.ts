// The index inside each backup, which says what else is in it.
import type { Archive } from "../core/data/archive.js";
import { type Backup, type BackupFacts, type Cause, type Manifest, oldestFirst } from "../core/data/backup.js";
import type { DiskFacts } from "../core/instances/guest-disks.js";
import { HostlerError } from "../wire/errors.js";

export const CUSTODIAN = "restic";
const FORMAT = 1;
/** Begins the names of the folders that only a runner knows of. */
export const RUNNERS_OWN = "own:";

export interface Part {
  /** The holding's. */
  name: string;
  /** A `disk` is a VM's volume, as qcow2. */
  form: "folder" | "file" | "disk";
  /** Where it was saved from. */
  path: string;
  exclude: string[];
  sizeMb?: number | undefined;
}

export interface Contents {
  manifest: Manifest;
  parts: Part[];
  /** What a guest had written outside its mounts, and the layers of its image by their ids. */
  machine?: { path: string; facts: DiskFacts; layers: Record<string, string> } | undefined;
  /** Whether the agent was root, which decides the owners that a guest's files have on the host. */
  privileged: boolean;
}

export function encodeContents(contents: Contents): string {
  return JSON.stringify({ format: FORMAT, ...contents });
}

export function decodeContents(bytes: Buffer): Contents {
  const { format, ...contents } = JSON.parse(bytes.toString()) as Contents & { format: number };
  if (format <= FORMAT) return contents;
  throw new HostlerError("unsupported", `this backup has format ${format}, from a newer Hostler; upgrade this one`);
}

/** `filled` names the places that had data, so that the next backup can tell when one has lost it. */
export function labelsOf(
  { at, order = at, ...facts }: BackupFacts,
  index: string,
  filled: string[],
): Record<string, string> {
  return { ...facts, at: `${at}`, order: `${order}`, index, filled: JSON.stringify(filled) };
}

export function filledIn(archive: Archive | undefined): string[] {
  return JSON.parse(archive?.labels.filled ?? "[]");
}

/** Undefined for one that somebody made with restic by hand. */
export function backupOf({ id, labels }: Archive, foundOn: string): Backup | undefined {
  const { instance, lineage = "", storage = "", set = "", run = "", name = "", cause, at, order = at, index } = labels;
  if (!instance || !index) return undefined;
  const facts = {
    instance,
    lineage,
    storage,
    set,
    run,
    name,
    cause: cause as Cause,
    at: Number(at),
    order: Number(order),
  };
  return { ...facts, id, foundOn, custodian: CUSTODIAN, locator: index };
}

/** Oldest first. restic goes by the clock alone. */
export function backupsAmong(archives: Archive[], foundOn: string): Backup[] {
  return archives.flatMap((archive) => backupOf(archive, foundOn) ?? []).sort(oldestFirst);
}
