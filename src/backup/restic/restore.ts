import { dirname, join, resolve } from "node:path";
import type { Work } from "../../core/data/archive.js";
import { HostlerError } from "../../wire/errors.js";
import { escapeGlob } from "../../wire/glob.js";
import { mendLinks } from "./links.js";
import { type Complaint, numberIn, splitMessages } from "./output.js";
import type { Restic } from "./restic.js";
import type { Snapshot } from "./snapshots.js";
import { inspect } from "./sources.js";

const SPARSE_SINCE = 15;
const IGNORING = "ignoring error for ";

/** It takes no lock, so that it also works from a target that is full or read-only. */
export async function restorePaths(
  restic: Restic,
  snapshot: Snapshot,
  wanted: string[],
  into: string,
  work: Work,
): Promise<void> {
  const { workshop } = restic;
  const { signal, asGuest } = work;
  const paths = wanted.map((path) => resolve("/", path));
  const args = [
    "restore",
    "--json",
    "--no-lock",
    `--target=${resolve(into)}`,
    ...((await workshop.hasRestic(SPARSE_SINCE, signal)) ? ["--sparse"] : []),
    ...paths.map((path) => `--include=${escapeGlob(path)}`),
    snapshot.id,
  ];
  const purpose = `restore the backup ${snapshot.id.slice(0, 8)}`;
  const above = paths.flatMap(ancestors).filter((folder) => !paths.some((path) => `${folder}/`.startsWith(`${path}/`)));
  let excused = 0;
  const onComplaint = ({ text, item }: Complaint): void => {
    if (item === undefined && !text.startsWith(IGNORING)) return;
    // The folders above are only the way there, and their owners may be none that we can give.
    const isAbove = above.some((folder) => folder === item || text.startsWith(`${IGNORING}${folder}: `));
    if (isAbove && /chown|xattr/i.test(text)) excused++;
    else throw restic.failure(item ? `${item}: ${text}` : text.replace(IGNORING, ""), purpose);
  };
  const onOutput = splitMessages((message) => {
    if ("total_bytes" in message)
      work.progress?.(numberIn(message, "bytes_restored"), numberIn(message, "total_bytes"));
  });
  const outcome = await restic.run(args, { purpose, signal, asGuest, onOutput, onComplaint });
  if (!outcome.said.includes(`There were ${excused} errors`)) restic.requireSuccess(outcome, { purpose });

  for (const path of paths) {
    if (await inspect(workshop, join(into, path), work)) continue;
    throw new HostlerError("not_found", `could not ${purpose}: it has no ${path}; choose another backup`);
  }
  await mendLinks(workshop, snapshot.tags, into, work);
}

function ancestors(path: string): string[] {
  return path === "/" ? [] : [dirname(path), ...ancestors(dirname(path))];
}
