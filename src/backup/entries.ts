// Steps on the entries of folders that a guest wrote. None follows a link, or minds how long a path has become.
import { randomUUID } from "node:crypto";
import { chmodSync, constants, lstatSync, readdirSync, renameSync, rmdirSync, unlinkSync } from "node:fs";
import type { Pin } from "../linux/beneath.js";

type Name = string | Buffer;

export const OWNER_RWX = 0o700;

/** Sorted, so that a repeated run decides as the first would have. */
export function namesIn(folder: Pin): Buffer[] {
  return readdirSync(folder.path, "buffer").sort(Buffer.compare);
}

export function kindOf(parent: Pin, name: Name): "folder" | "other" | undefined {
  const found = lstatSync(parent.entry(name), { throwIfNoEntry: false });
  return found && (found.isDirectory() ? "folder" : "other");
}

export function folderIn(parent: Pin, name: Name): Pin {
  return parent.child(name, constants.O_DIRECTORY);
}

/** Whether a folder of ours has a mode that keeps us from listing, changing or moving it. None stops root. */
export function isLocked(folder: Pin): boolean {
  const { mode, uid } = folder.stat();
  return uid !== 0 && uid === process.geteuid?.() && (mode & OWNER_RWX) !== OWNER_RWX;
}

export function unlock(folder: Pin): void {
  if (isLocked(folder)) chmodSync(folder.path, folder.stat().mode | OWNER_RWX);
}

/** Removes an entry in one step, however much is beneath it: a folder only goes to `trash`. */
export function discard(parent: Pin, name: Name, trash: Pin): void {
  if (kindOf(parent, name) === "folder") {
    using folder = folderIn(parent, name);
    unlock(folder);
    renameSync(parent.entry(name), trash.entry(randomUUID()));
  } else unlinkSync(parent.entry(name));
}

/** Takes folders apart one level at a time, so that no depth exhausts the stack or the descriptors. */
export function emptyTrash(trash: Pin): void {
  for (let names = namesIn(trash); names.length > 0; names = namesIn(trash)) {
    for (const name of names) {
      using folder = folderIn(trash, name);
      for (const inner of namesIn(folder)) discard(folder, inner, trash);
      rmdirSync(trash.entry(name));
    }
  }
}
