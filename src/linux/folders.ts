// Node's own recursive mkdir retries for ever where a folder exists but answers ENOENT to a new child, as /proc, an
// unmounted /sys/fs/cgroup and a deleted folder do. These try each level at most twice.
import { mkdirSync, statSync } from "node:fs";
import { mkdir, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { errnoOf } from "../wire/errors.js";

/** Makes `path` and its missing parents, each with `mode`. Returns false if it was there already. */
export function makeFoldersSync(path: string, mode?: number): boolean {
  try {
    return makeOneSync(path, mode);
  } catch (error) {
    if (!lacksParent(error, path)) throw error;
    makeFoldersSync(dirname(path), mode);
    return makeOneSync(path, mode);
  }
}

/** The same on the thread pool, for a filesystem that may be slow to answer. */
export async function makeFolders(path: string, mode?: number): Promise<boolean> {
  try {
    return await makeOne(path, mode);
  } catch (error) {
    if (!lacksParent(error, path)) throw error;
    await makeFolders(dirname(path), mode);
    return makeOne(path, mode);
  }
}

function makeOneSync(path: string, mode: number | undefined): boolean {
  if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) return false;
  try {
    mkdirSync(path, { mode });
    return true;
  } catch (error) {
    // Another process may have made it since we looked.
    if (errnoOf(error) === "EEXIST" && statSync(path).isDirectory()) return false;
    throw error;
  }
}

async function makeOne(path: string, mode: number | undefined): Promise<boolean> {
  try {
    await mkdir(path, { mode });
    return true;
  } catch (error) {
    if (errnoOf(error) === "EEXIST" && (await stat(path)).isDirectory()) return false;
    throw error;
  }
}

function lacksParent(error: unknown, path: string): boolean {
  return errnoOf(error) === "ENOENT" && dirname(path) !== path;
}
