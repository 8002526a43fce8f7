import { constants, type Stats } from "node:fs";
import { chmod, mkdir, opendir, readlink } from "node:fs/promises";
import { resolve } from "node:path";
import { Pin } from "../linux/beneath.js";
import { errnoOf, HostlerError, ignoring, unless } from "../wire/errors.js";
import { asErrno } from "./failures.js";
import { leadsOut, partsOf } from "./paths.js";

const { O_DIRECTORY } = constants;
const MOST_LINKS = 40;
const MOST_STEPS = 2048;

/** Every bit of a mode but set-user-id and set-group-id. */
export const SAFE_BITS = 0o1777;
/** An agent that is not root cannot give files away, and a user namespace may lack the id. */
export const CANNOT_CHOWN = ["EPERM", "EINVAL"];

export interface Owner {
  uid: number;
  gid: number;
}

/** A jail's folder, held open for one operation. Every `path` is the caller's, and serves only for messages. */
export class Root implements Disposable {
  readonly #pin: Pin;

  constructor(
    private readonly folder: string,
    private readonly owner: Owner | undefined,
  ) {
    const pin = unless(["ENOENT", "ENOTDIR"], () => Pin.directory(folder));
    if (!pin) throw new HostlerError("not_found", "the instance's root folder is missing; create it or correct `root`");
    this.#pin = pin;
  }

  /** Follows links, the last one too. */
  async pin(parts: string[], path: string, flags = 0): Promise<Pin> {
    const direct = unless(["EXDEV"], () => this.#pin.beneath(parts.join("/") || ".", flags));
    return direct ?? this.#strictly(await this.withoutLinks(parts, path), path, flags);
  }

  /**
   * Spells `parts` without links, even where the end is missing. That admits absolute links which stay inside, and
   * which the kernel refuses. Safety does not rest on the answer, since it is resolved beneath the root again.
   */
  async withoutLinks(parts: string[], path: string): Promise<string[]> {
    const ahead = [...parts];
    let done: string[] = [];
    let [links, steps] = [0, 0];
    for (let name = ahead.shift(); name !== undefined; name = ahead.shift()) {
      if (links > MOST_LINKS || ++steps > MOST_STEPS) throw asErrno("ELOOP");
      if (name === "" || name === ".") continue;
      if (name === "..") {
        if (done.pop() === undefined) throw leadsOut(path);
        continue;
      }
      using parent = unless(["ENOENT"], () => this.#strictly(done, path, O_DIRECTORY));
      const link = parent && (await readlink(parent.entry(name)).catch(ignoring("EINVAL", "ENOENT")));
      if (link === undefined) {
        done.push(name);
        continue;
      }
      links++;
      if (link.startsWith("/")) done = [];
      ahead.unshift(...(link.startsWith("/") ? await this.#fromTop(link, path) : link).split("/"));
    }
    return done;
  }

  /** The folder at `parts`, made with its parents where they are missing. */
  async ensureFolder(parts: string[], path: string, mode?: number): Promise<Pin> {
    const existing = await this.pin(parts, path, O_DIRECTORY).catch(ignoring("ENOENT"));
    if (existing) return existing;
    const name = parts.at(-1) ?? ".";
    using parent = await this.ensureFolder(parts.slice(0, -1), path);
    try {
      await mkdir(parent.entry(name), 0o755);
      using made = parent.child(name, O_DIRECTORY);
      // The server may have put another folder under that name, whose content is not ours to give away.
      if (await isEmpty(made)) this.handOver(made, parent);
      if (mode !== undefined) await chmod(made.path, mode & SAFE_BITS);
    } catch (error) {
      if (errnoOf(error) !== "EEXIST") throw error;
    }
    return this.pin(parts, path, O_DIRECTORY);
  }

  ownerIn(parent: Pin): Owner {
    return this.owner ?? parent.stat();
  }

  handOver(made: Pin, parent: Pin): void {
    const { uid, gid } = this.ownerIn(parent);
    unless(CANNOT_CHOWN, () => made.chown(uid, gid));
  }

  /** A hard link gives a name inside to a file from anywhere on the filesystem. */
  async refuseForeignLink(pin: Pin, path: string): Promise<Stats> {
    const stats = pin.stat();
    if (stats.isDirectory() || stats.nlink === 0 || stats.uid === this.ownerIn(this.#pin).uid) return stats;
    // Removing the name inside just after we pinned it would bring the count back to one.
    if (stats.nlink === 1 && !(await readlink(pin.path)).endsWith(" (deleted)")) return stats;
    if (pin.stat().nlink === 0) return stats;
    throw new HostlerError("forbidden", `"${path}" is a hard link to another user's file; replace it with a copy`);
  }

  [Symbol.dispose](): void {
    this.#pin[Symbol.dispose]();
  }

  #strictly(parts: string[], path: string, flags: number): Pin {
    const pin = unless(["EXDEV"], () => this.#pin.beneath(parts.join("/") || ".", flags));
    if (!pin) throw leadsOut(path);
    return pin;
  }

  async #fromTop(link: string, path: string): Promise<string> {
    const names = link.split("/").filter((name) => name !== "" && name !== ".");
    for (const spelling of [await readlink(this.#pin.path), resolve(this.folder)]) {
      const top = partsOf(spelling);
      if (top.every((name, index) => names[index] === name)) return names.slice(top.length).join("/");
    }
    throw leadsOut(path);
  }
}

async function isEmpty(folder: Pin): Promise<boolean> {
  const listing = await opendir(folder.path, { bufferSize: 1 });
  return (await listing.read().finally(() => listing.close())) === null;
}
