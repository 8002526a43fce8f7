// Puts the members of an archive, which anyone may have made, beneath one folder of a tree.

import type { FileTree } from "../core/file-tree.js";
import { HostlerError } from "../wire/errors.js";
import { limits } from "../wire/limits.js";
import { temporaryName } from "../wire/names.js";
import { lookUp } from "./lookup.js";
import type { Expansion, Member } from "./members.js";
import { childPath, DEEPEST, partsOf, tooDeep } from "./paths.js";

function refused(name: string, reason: string): HostlerError {
  return new HostlerError("forbidden", `the archive's entry "${name}" ${reason}; pack it again without that entry`);
}

export function memberParts(name: string): string[] {
  if (/^\/|^[a-z]:\/|(^|\/)\.\.(\/|$)/i.test(name)) throw refused(name, "could lead outside the target folder");
  const parts = partsOf(name);
  if (parts.length > DEEPEST) throw tooDeep(name);
  return parts;
}

/** A `..` counts only at the start: after a name, which may be a link itself, nobody can tell where it goes. */
function linkStaysInside(target: string, foldersAbove: number): boolean {
  const names = target.split("/").filter((name) => name !== "" && name !== ".");
  const climbs = names.lastIndexOf("..") + 1;
  const climbsFirst = names.slice(0, climbs).every((name) => name === "..");
  return target !== "" && !target.startsWith("/") && climbsFirst && climbs <= foldersAbove;
}

export class Unpacker {
  /** Known to be folders and not links. No member replaces a folder, so that stays true. */
  readonly #folders = new Set<string>();
  readonly #files = new Set<string>();
  readonly #attributes = new Map<string, { mode: number | undefined; mtime: number | undefined }>();
  #entries = 0;
  #nameBytes = 0;

  constructor(
    private readonly tree: FileTree,
    private readonly into: string,
    private readonly expansion: Expansion,
  ) {}

  async place({ name, kind, link, content, ...member }: Member): Promise<void> {
    const parts = memberParts(name);
    this.#count(name);
    if (kind === "other" || (kind === "dir" && parts.length === 0)) return;
    if (parts.length === 0) throw refused(name, "has no name");
    if (kind === "symlink" && !linkStaysInside(link, parts.length - 1)) {
      throw refused(name, "is a link that could lead outside the target folder");
    }
    const original = kind === "hardlink" ? this.#pathOf(memberParts(link)) : undefined;
    if (original && !this.#files.has(original)) throw refused(name, "is a hard link to a file that it does not hold");
    const path = this.#pathOf(parts);
    const mode = member.mode === undefined ? undefined : member.mode & 0o777;
    const mtime = member.mtime !== undefined && member.mtime >= 0 ? member.mtime : undefined;
    await this.#makeFolders(kind === "dir" ? parts : parts.slice(0, -1), name, path);
    if (kind === "dir") return void this.#attributes.set(path, { mode, mtime });
    // Tar records a file that was named twice as a link to itself.
    if (original === path) return;

    const existing = await lookUp(this.tree, path);
    if (existing?.kind === "dir") {
      throw new HostlerError("conflict", `the folder "${path}" is in the way of the archive's file; move it away`);
    }
    this.#files.delete(path);
    const make = (at: string): Promise<void> =>
      kind === "symlink"
        ? this.tree.symlink(link, at)
        : this.tree.write(at, original ? this.#copyOf(original) : content, { mode, mtime });
    // A write would go through a link, and a link cannot be made over a file.
    if (existing && (existing.kind !== "file" || kind === "symlink")) await this.#swapIn(parts, make);
    else await make(path);
    if (kind === "symlink") return;
    this.#files.add(path);
  }

  /** Last, because content changes a folder's time and a read-only folder takes none. */
  async finish(): Promise<void> {
    for (const [path, attributes] of [...this.#attributes].reverse()) await this.tree.setAttributes(path, attributes);
  }

  /** What is at that place goes only once its successor is whole. */
  async #swapIn(parts: string[], make: (at: string) => Promise<void>): Promise<void> {
    const draft = this.#pathOf([...parts.slice(0, -1), temporaryName()]);
    try {
      await make(draft);
      await this.tree.rename(draft, this.#pathOf(parts));
    } catch (error) {
      await this.tree.remove(draft).catch(() => {});
      throw error;
    }
  }

  async #makeFolders(parts: string[], name: string, counted: string): Promise<void> {
    // Spelling out every level for every member would take the square of the depth.
    let known = parts.length;
    while (known > 0 && !this.#folders.has(this.#pathOf(parts.slice(0, known)))) known--;
    for (let length = known + 1; length <= parts.length; length++) {
      const path = this.#pathOf(parts.slice(0, length));
      if (path !== counted) this.#count(path);
      const existing = await lookUp(this.tree, path);
      if (existing?.kind === "symlink") throw refused(name, `would be written through the link "${path}"`);
      if (existing?.kind !== "dir") await this.tree.makeDirectory(path);
      this.#folders.add(path);
    }
  }

  /** A tree has no hard links. */
  async *#copyOf(path: string): AsyncGenerator<Uint8Array, void> {
    for await (const chunk of this.tree.read(path)) {
      this.expansion.add(chunk.length);
      yield chunk;
    }
  }

  #pathOf(parts: string[]): string {
    return childPath(this.into, parts.join("/"));
  }

  #count(name: string): void {
    this.#nameBytes += this.into.length + name.length;
    if (++this.#entries <= limits.listedEntries && this.#nameBytes <= limits.unaryBytes) return;
    const message = `the archive is over the limit of ${limits.listedEntries} entries; split it into several`;
    throw new HostlerError("limit_exceeded", message);
  }
}
