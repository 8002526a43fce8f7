// Brings what a backup left out from the old tree into the restored one. The old tree is first cut down to just that,
// so each piece then moves in one rename, together with any parents that the restored tree lacks.
import { renameSync } from "node:fs";
import type { Pin } from "../linux/beneath.js";
import type { Matcher } from "../wire/patterns.js";
import type { Originals } from "./attributes.js";
import { discard, folderIn, isLocked, kindOf, namesIn } from "./entries.js";

/** Each level holds descriptors. What lies deeper is kept unseen. */
const DEEPEST = 500;
/** Leaves room for a suffix in a name's 255 bytes. */
const STEM_BYTES = 240;

export class Carrier {
  constructor(
    private readonly originals: Originals,
    private readonly trash: Pin,
  ) {}

  /** Discards all that neither matches nor leads to a match. Says whether anything is left. */
  prune(folder: Pin, keep: Matcher, depth = 0): boolean {
    let anyLeft = false;
    for (const name of namesIn(folder)) {
      if (this.#pruneEntry(folder, name, keep.child(name), depth)) anyLeft = true;
      else discard(folder, name, this.trash);
    }
    return anyLeft;
  }

  /** Moves everything over, and replaces nothing. Folders of one name are joined. */
  merge(from: Pin, to: Pin, depth = 0): void {
    for (const name of namesIn(from)) {
      if (kindOf(to, name) === "folder" && kindOf(from, name) === "folder" && depth < DEEPEST) {
        using source = folderIn(from, name);
        using destination = folderIn(to, name);
        this.originals.open(source);
        this.originals.open(destination);
        this.merge(source, destination, depth + 1);
      } else this.move(from, name, to);
    }
  }

  /** Under a nearby name, if its own is taken. */
  move(from: Pin, name: Buffer, to: Pin): void {
    if (kindOf(from, name) === "folder") {
      // Moving a folder writes to it, for its "..".
      using folder = folderIn(from, name);
      if (isLocked(folder)) this.originals.open(folder);
    }
    renameSync(from.entry(name), to.entry(kindOf(to, name) ? nameNear(name, [from, to]) : name));
  }

  #pruneEntry(parent: Pin, name: Buffer, keep: Matcher, depth: number): boolean {
    if (keep.matched) return true;
    if (!keep.mayMatchBeneath || kindOf(parent, name) !== "folder") return false;
    if (depth === DEEPEST) return true;
    using folder = folderIn(parent, name);
    this.originals.open(folder);
    return this.prune(folder, keep, depth + 1);
  }
}

/** NAME.kept, NAME.kept-2 and so on: the first that none of `folders` has. */
function nameNear(name: Buffer, folders: Pin[]): Buffer {
  for (let count = 1; ; count++) {
    const near = Buffer.concat([name.subarray(0, STEM_BYTES), Buffer.from(count > 1 ? `.kept-${count}` : ".kept")]);
    if (!folders.some((folder) => kindOf(folder, near))) return near;
  }
}
