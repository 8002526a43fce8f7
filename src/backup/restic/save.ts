import { resolve } from "node:path";
import type { Saved, Tree, Work } from "../../core/data/archive.js";
import { HostlerError } from "../../wire/errors.js";
import { resticPattern } from "../../wire/patterns.js";
import type { Workshop } from "../workshop.js";
import { linkTags } from "./links.js";
import { runLocking } from "./locks.js";
import { type Message, numberIn, splitMessages } from "./output.js";
import type { Restic } from "./restic.js";
import { archiveOf, type Snapshot, snapshotSchema } from "./snapshots.js";
import { inspect, Omissions } from "./sources.js";

const INCOMPLETE = 3;
const RAW_LINKS_SINCE = 16;

/** Which folder each tree is. restic would skip a missing one, and report success. */
export async function identifyTrees(workshop: Workshop, trees: Tree[], work: Work): Promise<string[]> {
  if (trees.length === 0) throw new HostlerError("invalid_request", "there is no folder to back up");
  const identify = async ({ path }: Tree): Promise<string> => {
    const identity = path.startsWith("/") ? await inspect(workshop, path, work) : undefined;
    if (identity?.startsWith("directory")) return identity;
    const problem = identity ? "is not a folder" : "is missing";
    throw new HostlerError("not_found", `no backup was made, since ${path} ${problem}; put it back, or mount it`);
  };
  return Promise.all(trees.map(identify));
}

export interface Saving extends Work {
  tags: string[];
  parent: string | undefined;
  /** From `identifyTrees`. */
  identities: string[];
}

/** When this fails, there may be a snapshot all the same. */
export async function saveTrees(restic: Restic, trees: Tree[], saving: Saving): Promise<Saved> {
  const { workshop } = restic;
  const { signal, asGuest, parent } = saving;
  const paths = trees.map(({ path }) => resolve(path));
  const links = (await workshop.hasRestic(RAW_LINKS_SINCE, signal)) ? [] : await linkTags(workshop, paths, saving);
  const args = [
    "backup",
    "--json",
    parent ? `--parent=${parent}` : "--force",
    ...[...saving.tags, ...links].map((tag) => `--tag=${tag}`),
    ...trees.flatMap(({ path, exclude }) => exclude.map((pattern) => `--exclude=${resticPattern(path, pattern)}`)),
    "--",
    ...paths,
  ];
  let summary: Message = {};
  const omissions = new Omissions();
  const onOutput = splitMessages((message) => {
    if (message.message_type === "summary") summary = message;
    if (message.message_type !== "status") return;
    const done = numberIn(message, "bytes_done");
    saving.progress?.(done, Math.max(done, numberIn(message, "total_bytes")));
  });
  const call = { purpose: "save a backup", signal, asGuest, onOutput, onComplaint: omissions.note.bind(omissions) };
  const outcome = await runLocking(restic, args, call);
  if (outcome.code !== INCOMPLETE || omissions.isEmpty) restic.requireSuccess(outcome, call);
  await omissions.requireOnlyVanished(workshop, saving);

  // When a disk goes away, each of its files seems merely to have vanished.
  const identities = await identifyTrees(workshop, trees, saving);
  const replaced = paths.find((_, index) => identities[index] !== saving.identities[index]);
  if (replaced)
    throw new HostlerError("conflict", `${replaced} was replaced or unmounted during its backup; try again`);

  const snapshot = await requireTrees(restic, String(summary.snapshot_id), paths, signal);
  const bytes = numberIn(summary, "total_bytes_processed");
  saving.progress?.(bytes, bytes);
  const [files, addedBytes] = [numberIn(summary, "total_files_processed"), numberIn(summary, "data_added")];
  return { ...archiveOf(snapshot), files, bytes, addedBytes };
}

/** Reads the snapshot back, which also gives its time and, on 0.14, its whole id. */
async function requireTrees(restic: Restic, id: string, paths: string[], signal: AbortSignal): Promise<Snapshot> {
  let snapshot: Snapshot | undefined;
  const absent = new Set(paths);
  const onOutput = splitMessages((message) => {
    snapshot ??= snapshotSchema.safeParse(message).data;
    if (message.type === "dir") absent.delete(String(message.path));
  });
  const call = { purpose: "read a new backup back", signal, onOutput };
  restic.requireSuccess(await restic.run(["ls", "--json", "--no-lock", "--", id, ...paths], call), call);
  if (snapshot && absent.size === 0) return snapshot;
  const message = `no backup was kept, since it lacked ${[...absent].join(", ")}; check the exclusions`;
  throw new HostlerError("invalid_request", message);
}
