// Questions about any FileTree.
import type { FileTree } from "../core/file-tree.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import type { FsEntry } from "../wire/fs-ops.js";
import { DEEPEST, partsOf } from "./paths.js";

export function lookUp(tree: FileTree, path: string, follow = false): Promise<FsEntry | undefined> {
  return tree.stat(path, follow).catch((error: unknown) => {
    if (!hasCode(error, "not_found")) throw error;
    return undefined;
  });
}

export async function requireFree(tree: FileTree, path: string): Promise<void> {
  if (!(await lookUp(tree, path))) return;
  throw new HostlerError("conflict", `"${path}" exists already; delete it first or choose another name`);
}

export function isFolder(entry: FsEntry): boolean {
  return (entry.resolved ?? entry).kind === "dir";
}

/** An entry with its path from the folder that was listed. */
export type Named = FsEntry & { name: string };

export async function listNamed(tree: FileTree, folder: string, depth = DEEPEST + 1): Promise<Named[]> {
  const prefix = `${folder.replace(/\/$/, "")}/`;
  return (await tree.list(folder, depth)).map((entry) => {
    const name = entry.path.slice(prefix.length);
    // A guest may answer anything.
    const sound = entry.path.startsWith(prefix) && !/(^|\/)\.{0,2}(\/|$)/.test(name);
    if (!sound)
      throw new HostlerError("invalid_request", `the listing of "${folder}" is malformed; restart the server`);
    if (partsOf(name).length <= DEEPEST) return { ...entry, name };
    throw new HostlerError("limit_exceeded", `"${folder}" goes more than ${DEEPEST} folders deep; take a part of it`);
  });
}
