import { posix } from "node:path";
import { abortError } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { localFailure } from "./convert.js";
import type { CopyOptions, CopyProgress, FileInfo } from "./types/files.js";

/** Small files cost a round trip each, so several travel at once. */
const FILES_AT_ONCE = 8;
const DEEPEST = 512;

export type Entry = Pick<FileInfo, "name" | "type" | "mode" | "modifiedAt" | "linkTarget">;

/** One side of a copy: this machine, or a sandbox. */
export interface Tree {
  stat(path: string, followLinks: boolean): Promise<Entry | undefined>;
  list(path: string): Promise<Entry[]>;
  read(path: string): AsyncIterable<Uint8Array>;
  write(path: string, content: AsyncIterable<Uint8Array>, entry: Entry): Promise<void>;
  makeDirectory(path: string): Promise<void>;
  /** Gives a directory its mode and time, once its content is there. */
  finishDirectory(path: string, entry: Entry): Promise<void>;
  link(path: string, target: string): Promise<void>;
}

type Place = readonly [tree: Tree, path: string];

/** Copies into a directory that exists, and otherwise to the name given. A source that ends in `/.` is its content. */
export async function copyTree(
  [from, source]: Place,
  [to, target]: Place,
  options: CopyOptions,
): Promise<CopyProgress> {
  try {
    const entry = await from.stat(source, true);
    if (!entry) throw new HostlerError("not_found", `there is no "${source}" to copy`);
    const existing = await to.stat(target, true);
    if (entry.type === "directory" && existing && existing.type !== "directory") {
      throw new HostlerError("conflict", `cannot copy the folder "${source}" onto the file "${target}"`);
    }
    const name = posix.basename(source);
    const contentOnly = entry.type === "directory" && ["", ".", "..", "~"].includes(name);
    const into = existing?.type === "directory" || (target.endsWith("/") && entry.type !== "directory");
    const copy = new Copy(from, to, options);
    if (into && contentOnly) await copy.content(source, target, 0);
    else await copy.entry(entry, source, into ? `${target.replace(/\/$/, "")}/${name}` : target, 0);
    return copy.progress;
  } catch (error) {
    throw localFailure(error);
  }
}

class Copy {
  readonly progress: CopyProgress = { files: 0, bytes: 0, skipped: [] };

  constructor(
    private readonly from: Tree,
    private readonly to: Tree,
    private readonly options: CopyOptions,
  ) {}

  async entry(entry: Entry, source: string, target: string, depth: number): Promise<void> {
    this.#checkSignal();
    if (entry.type === "other") {
      this.progress.skipped.push(source);
      return;
    }
    if (entry.type === "directory") {
      await this.to.makeDirectory(target);
      await this.content(source, target, depth);
      await this.to.finishDirectory(target, entry);
      return;
    }
    if (entry.type === "symlink") await this.to.link(target, entry.linkTarget ?? "");
    else await this.to.write(target, this.#counted(this.from.read(source)), entry);
    this.progress.files++;
    this.options.onProgress?.(this.progress);
  }

  async content(source: string, target: string, depth: number): Promise<void> {
    if (depth > DEEPEST) throw new HostlerError("limit_exceeded", `"${source}" is more than ${DEEPEST} folders deep`);
    const entries = await this.from.list(source);
    // The names may come from a hostile sandbox.
    const names = new Set(entries.map(({ name }) => name));
    if (names.size < entries.length || [...names].some((name) => /^\.{0,2}$|[/\0]/.test(name))) {
      throw new HostlerError(
        "invalid_request",
        `"${source}" holds a name that cannot be copied; pack it with tar instead`,
      );
    }
    const copy = (entry: Entry): Promise<void> =>
      this.entry(entry, `${source.replace(/\/$/, "")}/${entry.name}`, `${target}/${entry.name}`, depth + 1);
    const files = entries.filter(({ type }) => type !== "directory");
    const workers = Array.from({ length: FILES_AT_ONCE }, async () => {
      try {
        for (let next = files.pop(); next; next = files.pop()) await copy(next);
      } finally {
        // After a failure, the other workers stop too.
        files.length = 0;
      }
    });
    for (const result of await Promise.allSettled(workers)) if (result.status === "rejected") throw result.reason;
    for (const entry of entries) if (entry.type === "directory") await copy(entry);
  }

  async *#counted(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      this.#checkSignal();
      yield chunk;
      this.progress.bytes += chunk.length;
      this.options.onProgress?.(this.progress);
    }
  }

  #checkSignal(): void {
    if (this.options.signal?.aborted) throw abortError(this.options.signal);
  }
}
