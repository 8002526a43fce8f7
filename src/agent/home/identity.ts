// Tells a home that was copied from one that was moved. A copy's records name the original's processes.
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { RecordFile } from "../../linux/durable.js";
import { bootId } from "../../linux/processes.js";
import { unless } from "../../wire/errors.js";

export interface HomeIdentity {
  /** A copy has the same until its agent gives it a new one. */
  id: string;
  path: string;
  /** The folder's device and inode, which a rename keeps. They count only in the boot that `boot` names. */
  folder: string;
  boot: string;
  /** The owner has said that this copy takes the original's place. */
  takesOver?: boolean;
}

export function identityFile(home: string): RecordFile<HomeIdentity> {
  return new RecordFile(join(home, "home.json"), 1);
}

/** A damaged file counts as none: the home is then judged by its processes. */
export function readIdentity(home: string): HomeIdentity | undefined {
  try {
    return identityFile(home).read();
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

export function folderOf(path: string): string | undefined {
  const stats = unless(["ENOENT", "ENOTDIR", "EACCES"], () => statSync(path, { bigint: true }));
  return stats && `${stats.dev}:${stats.ino}`;
}

export function isSameFolder(home: string, { folder, boot }: HomeIdentity): boolean {
  return boot === bootId() && folder === folderOf(home);
}

/** Whether the home that this one was copied from is still where it was. */
export function originalRemains(home: string, { id, path }: HomeIdentity): boolean {
  const original = folderOf(path);
  if (original === undefined || original === folderOf(home)) return false;
  try {
    return identityFile(path).read()?.id === id && existsSync(join(path, "machines"));
  } catch {
    // It is another user's.
    return true;
  }
}
