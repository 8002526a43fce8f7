// Every phase of a swap is safe to repeat, and is on the disk before the record in the stage names the next.
import { rmdirSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import type { Pin } from "../linux/beneath.js";
import { syncFilesystemAt } from "../linux/descriptors.js";
import { RecordFile, syncPath } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { HostlerError } from "../wire/errors.js";
import type { Matcher } from "../wire/patterns.js";
import { type Attributes, applyAttributes, attributesOf, Originals } from "./attributes.js";
import { Carrier } from "./carry.js";
import { discard, emptyTrash, folderIn, kindOf, namesIn, OWNER_RWX, unlock } from "./entries.js";

const [OLD, TRASH, ORIGINALS, RECORD] = ["old", "swap.trash", "swap.folders", "swap.json"];
/** What a swap makes in its stage. */
export const OWN_NAMES = [OLD, TRASH, ORIGINALS, RECORD];

export interface Job {
  live: Pin;
  stage: Pin;
  /** The stage's name, if it is in `live`. */
  stageName: string | undefined;
  /** The names that lead from the stage to the restored folder. */
  route: string[];
  keep: Matcher;
}

interface Progress {
  phase: keyof typeof phases | "clear";
  /** Of the restored folder, before anything was moved out of it. */
  root: Attributes;
}

type Work = Job & { old: Pin; carrier: Carrier; originals: Originals; root: Attributes };

const phases = {
  "move-out": { run: moveOut, next: "move-in" },
  "move-in": { run: moveIn, next: "carry" },
  carry: { run: carry, next: "clear" },
} as const;

/** Goes on from wherever the record says, until the stage is empty. Gives the attributes that `live` is to have. */
export async function runPhases(job: Job): Promise<Attributes> {
  const { stage } = job;
  const record = new RecordFile<Progress>(join(stage.path, RECORD), 1);
  let { phase, root } = record.read() ?? (await begin(job, record));
  const originals = new Originals(stage, ORIGINALS);
  while (phase !== "clear") {
    using old = folderIn(stage, OLD);
    using trash = folderIn(stage, TRASH);
    unlock(job.live);
    await phases[phase].run({ ...job, old, carrier: new Carrier(originals, trash), originals, root });
    phase = phases[phase].next;
    record.write({ phase, root }, true);
  }
  clear(stage);
  return root;
}

async function begin({ stage, route }: Job, record: RecordFile<Progress>): Promise<Progress> {
  using fresh = follow(stage, route);
  const progress: Progress = { phase: "move-out", root: attributesOf(fresh) };
  for (const name of [OLD, TRASH]) makeFoldersSync(join(stage.path, name), OWNER_RWX);
  await syncFilesystemAt(stage.path);
  record.write(progress, true);
  return progress;
}

async function moveOut({ live, old, stageName, carrier }: Work): Promise<void> {
  for (const name of namesIn(live))
    if (`${name}` !== stageName && !isLostAndFound(live, name)) carrier.move(live, name, old);
  await syncPath(old.path);
  await syncPath(live.path);
}

async function moveIn({ live, stage, route, carrier }: Work): Promise<void> {
  using fresh = follow(stage, route);
  unlock(fresh);
  for (const name of namesIn(fresh)) if (!isLostAndFound(live, name)) carrier.move(fresh, name, live);
  await syncPath(live.path);
  await syncPath(fresh.path);
}

async function carry({ live, stage, stageName, old, keep, carrier, originals, root }: Work): Promise<void> {
  carrier.prune(old, keep);
  carrier.merge(old, live);
  originals.restoreBeneath(live);
  // A stage in there must stay within reach, and be removed.
  applyAttributes(live, stageName ? { ...root, mode: root.mode | OWNER_RWX } : root);
  await syncFilesystemAt(stage.path);
}

function clear(stage: Pin): void {
  if (kindOf(stage, TRASH)) {
    using trash = folderIn(stage, TRASH);
    for (const name of namesIn(stage)) if (![RECORD, TRASH].includes(`${name}`)) discard(stage, name, trash);
    emptyTrash(trash);
    rmdirSync(stage.entry(TRASH));
  }
  unlinkSync(stage.entry(RECORD));
}

/** That folder is the filesystem's, and not the server's. */
function isLostAndFound(live: Pin, name: Buffer): boolean {
  return `${name}` === "lost+found" && kindOf(live, name) === "folder";
}

function follow(parent: Pin, [name = "", ...rest]: string[]): Pin {
  if (kindOf(parent, name) !== "folder")
    throw new HostlerError("not_found", `the restored data has no folder "${name}"; restore another backup`);
  if (rest.length === 0) return folderIn(parent, name);
  using folder = folderIn(parent, name);
  unlock(folder);
  return follow(folder, rest);
}
