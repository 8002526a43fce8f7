// Files that root keeps and then acts on.
import { closeSync, lstatSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { awaitTool, startTool } from "../linux/tool.js";
import { HostlerError, unless } from "../wire/errors.js";

/** Whether nobody else can change what is at a path without links, or put something else there. */
export function isRootsAlone(path: string): boolean {
  const stat = lstatSync(path, { throwIfNoEntry: false });
  if (stat?.uid !== 0 || stat.isSymbolicLink() || (stat.mode & 0o022) !== 0) return false;
  return path === "/" || isRootsAlone(dirname(path));
}

export function holds(path: string, text: string): boolean {
  return unless(["ENOENT"], () => readFileSync(path, "utf8")) === text;
}

/** A reader sees the old text or the new. */
export function replaceFile(path: string, text: string, mode: number): void {
  try {
    writeFileSync(`${path}.new`, text, { mode, flush: true });
    renameSync(`${path}.new`, path);
  } finally {
    rmSync(`${path}.new`, { force: true });
  }
}

/** The caller can start many helpers at once. The lock belongs to our descriptor, so it outlasts `flock`, but not us. */
export async function inTurn<T>(lockPath: string, work: () => Promise<T>): Promise<T> {
  const fd = openSync(lockPath, "a", 0o600);
  try {
    const options = { purpose: "wait for another call of the helper", timeoutMs: 40_000 };
    const child = startTool(["flock", "3"], ["ignore", "ignore", "ignore", fd], options);
    if ((await awaitTool(child, "exit", options)) !== 0)
      throw new HostlerError("internal_error", `could not lock ${lockPath}`);
    return await work();
  } finally {
    closeSync(fd);
  }
}
