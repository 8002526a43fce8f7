// Decides what a sealed run finds where. Whatever no cover hides is the host's own, read-only.
import { type Stats, statSync } from "node:fs";
import { dirname, isAbsolute } from "node:path";
import { boundSocketPaths } from "../../linux/socket-tables.js";
import { unless } from "../../wire/errors.js";
import { isWithin } from "../../wire/paths.js";
import type { SealedPaths } from "./sealed-paths.js";

export type Cover = { path: string } & (
  | { is: "copy"; copy: string }
  /** A socket that leads nowhere. */
  | { is: "blocked" }
  /**
   * A "listed" folder has the host's entries, read-only, and room for new ones. With `overlaid`, any of the three is
   * only the second choice: the first is the host's content under a layer that takes all changes.
   */
  | { is: "empty" | "readOnly" | "listed"; overlaid: boolean }
);

export interface Places {
  agentHome: string;
  homes: string[];
  workdir: string;
  /** A bare name is left to PATH. */
  program: string;
}

/** In the order in which they go on. */
export function planCovers(paths: SealedPaths, { agentHome, homes, workdir, program }: Places): Cover[] {
  const covers = new Map<string, Cover>([["/", { path: "/", is: "listed", overlaid: false }]]);
  const inOrder = (): Cover[] => [...covers.values()].sort((a, b) => a.path.length - b.path.length);
  const over = (path: string): Cover | undefined => inOrder().findLast((cover) => isWithin(path, cover.path));
  const isBare = (path: string): boolean => kindOf(over(path)) === "bare";
  const add = (folder: string, is: "empty" | "readOnly" | "listed", overlaid: boolean): void => {
    const path = paths.real(folder);
    if (covers.has(path) || over(path)?.is === "copy" || !look(path)?.isDirectory()) return;
    covers.set(path, { path, is, overlaid });
  };

  for (const { live, copy } of paths.copies) covers.set(live, { path: live, is: "copy", copy });
  for (const folder of ["/run", "/var/run", agentHome]) add(folder, "empty", false);
  for (const folder of ["/tmp", "/var/tmp", ...homes.filter(isAbsolute)]) add(folder, "empty", true);
  add(workdir, "readOnly", true);
  // An overlay does not show what is mounted beneath its folder, and may not be had at all.
  const programFolder = isAbsolute(program) ? dirname(paths.real(program)) : "/";
  if (!isBare(programFolder)) add(programFolder, "readOnly", true);

  // A live folder that is missing needs a place where its mount point can be made.
  for (const { live } of paths.copies.filter(({ live }) => !look(live))) {
    let parent = dirname(live);
    while (!look(parent)) parent = dirname(parent);
    const kind = kindOf(over(parent));
    if (covers.get(parent)?.is === "readOnly") covers.delete(parent);
    if (kind !== "replaced") add(parent, "listed", kind === "overlaid");
  }

  // A read-only mount does not keep anybody from a socket. An overlay does.
  for (const path of boundSocketPaths().filter((bound) => look(bound)?.isSocket())) {
    const real = paths.real(path);
    if (isBare(real) && !isWithin(real, "/dev") && !isWithin(real, "/proc"))
      covers.set(real, { path: real, is: "blocked" });
  }
  return inOrder();
}

function kindOf(cover: Cover | undefined): "bare" | "overlaid" | "replaced" {
  if (cover && "overlaid" in cover && cover.overlaid) return "overlaid";
  return cover?.is === "listed" ? "bare" : "replaced";
}

function look(path: string): Stats | undefined {
  return unless(["ENOENT", "ENOTDIR", "EACCES", "ELOOP"], () => statSync(path));
}
