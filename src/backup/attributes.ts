// Moving entries changes a folder's times, and an ordinary user must change its mode first. Both are put back.
import { appendFileSync, chmodSync, readFileSync, statSync } from "node:fs";
import type { Pin } from "../linux/beneath.js";
import { AT_FDCWD, libc } from "../linux/libc.js";
import { unless } from "../wire/errors.js";
import { folderIn, isLocked, kindOf, namesIn, unlock } from "./entries.js";

/** Node's own call rounds to microseconds. */
const utimensat = libc("int utimensat(int, const char *, void *, int)");
const SECOND = 1_000_000_000n;

export interface Attributes {
  uid: number;
  gid: number;
  mode: number;
  /** Of access and of modification, in nanoseconds. */
  times: string[];
}

export function attributesOf(folder: Pin): Attributes {
  const { uid, gid, mode, atimeNs, mtimeNs } = statSync(folder.path, { bigint: true });
  return { uid: Number(uid), gid: Number(gid), mode: Number(mode) & 0o7777, times: [`${atimeNs}`, `${mtimeNs}`] };
}

/** As far as we may: a mount point can be ours to fill, and yet another's to change. */
export function applyAttributes(folder: Pin, { uid, gid, mode, times }: Attributes): void {
  const timespecs = times.map(BigInt).flatMap((time) => {
    const fraction = ((time % SECOND) + SECOND) % SECOND;
    return [(time - fraction) / SECOND, fraction];
  });
  const refusals = ["EPERM", "EINVAL", "ENOTSUP"];
  unless(refusals, () => folder.chown(uid, gid));
  unless(refusals, () => chmodSync(folder.path, mode));
  unless(refusals, () => utimensat(AT_FDCWD, folder.path, BigUint64Array.from(timespecs), 0));
}

/** What folders were like before we touched them, in a file that outlasts a kill. A folder is known by its inode. */
export class Originals {
  readonly #noted = new Map<string, Attributes>();
  readonly #path: Buffer;
  readonly #device: bigint;

  constructor(stage: Pin, name: string) {
    this.#path = stage.entry(name);
    this.#device = statSync(stage.path, { bigint: true }).dev;
    const text = unless(["ENOENT"], () => readFileSync(this.#path, "utf8")) ?? "";
    // A line that was cut short is of a folder that had not been touched yet.
    for (const [, key = "", json = ""] of text.matchAll(/^(\S+) (\{.*\})$/gm)) this.#noted.set(key, JSON.parse(json));
  }

  /** Call this before changing a folder, and for each folder above it. */
  open(folder: Pin): void {
    const key = this.#keyOf(folder);
    if (!this.#noted.has(key)) {
      const attributes = attributesOf(folder);
      // A lost mode matters enough to wait for the disk. A lost time does not.
      appendFileSync(this.#path, `\n${key} ${JSON.stringify(attributes)}`, { flush: isLocked(folder) });
      this.#noted.set(key, attributes);
    }
    unlock(folder);
  }

  /** Puts back those beneath `parent`, wherever they have been moved to. */
  restoreBeneath(parent: Pin): void {
    for (const name of namesIn(parent)) {
      if (kindOf(parent, name) !== "folder") continue;
      using folder = folderIn(parent, name);
      const original = this.#noted.get(this.#keyOf(folder));
      if (!original) continue;
      unlock(folder);
      this.restoreBeneath(folder);
      applyAttributes(folder, original);
    }
  }

  /** A device's number may change with a reboot, so it only serves to tell btrfs's subvolumes apart. */
  #keyOf(folder: Pin): string {
    const { dev, ino } = statSync(folder.path, { bigint: true });
    return dev === this.#device ? `${ino}` : `${dev}:${ino}`;
  }
}
