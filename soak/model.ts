// What a workload may look like. A call widens that before it is sent, and its answer, or a look, narrows it again.
import { type Kind, Violation } from "./tally.js";

export class Possible<T> {
  #values: T[];

  constructor(...values: T[]) {
    this.#values = values;
  }

  get values(): readonly T[] {
    return this.#values;
  }

  is(value: T): boolean {
    return this.#values.every((each) => each === value);
  }

  allow(...values: readonly T[]): void {
    this.#values = [...new Set([...this.#values, ...values])];
  }

  set(...values: readonly T[]): void {
    this.#values = [...values];
  }

  observe(seen: T, kind: Kind, what: string): void {
    const allowed = this.#values.map((value) => JSON.stringify(value)).join(" or ");
    if (!this.#values.includes(seen)) throw new Violation(kind, `${what} is ${JSON.stringify(seen)}, not ${allowed}`);
    this.set(seen);
  }
}

export const FILE_NAMES = ["a", "b", "c"] as const;
export type FileName = (typeof FILE_NAMES)[number];
/** A file that is missing counts as empty. */
export type Contents = Record<FileName, string>;

/** A workload's files. */
export class FileModel {
  readonly #files: Record<FileName, Possible<string>> = {
    a: new Possible(""),
    b: new Possible(""),
    c: new Possible(""),
  };
  readonly #unflushed = new Set<FileName>();
  readonly #unknown = new Set<FileName>();

  /** Call before the write is sent. Returns what to call once it is acknowledged. */
  write(name: FileName, text: string, how: "append" | "replace"): () => void {
    const file = this.#files[name];
    const after = how === "append" ? file.values.map((before) => before + text) : [text];
    file.allow(...after);
    this.#unflushed.add(name);
    return () => file.set(...after);
  }

  flushed(): void {
    this.#unflushed.clear();
  }

  /** What was only in a cache is promised by nobody, once that cache is gone or could not be written. */
  loseCache(): void {
    for (const name of this.#unflushed) this.#unknown.add(name);
  }

  allows(seen: Contents): boolean {
    return FILE_NAMES.every((name) => this.#unknown.has(name) || this.#files[name].values.includes(seen[name]));
  }

  observe(seen: Contents, owner: string): void {
    for (const name of FILE_NAMES)
      if (!this.#unknown.has(name)) this.#files[name].observe(seen[name], "lost write", `the file ${name} of ${owner}`);
  }

  /** As a fork, a snapshot or a backup has them. */
  copy(): FileModel {
    const copy = new FileModel();
    for (const name of FILE_NAMES) copy.#files[name].set(...this.#files[name].values);
    for (const name of this.#unknown) copy.#unknown.add(name);
    return copy;
  }
}

/** After a rollback or a restore that is in doubt: all of the old files, or all of the new. */
export function eitherOf(candidates: readonly FileModel[], seen: Contents, owner: string): FileModel[] {
  const fitting = candidates.filter((candidate) => candidate.allows(seen));
  for (const candidate of fitting.length > 0 ? fitting : candidates) candidate.observe(seen, owner);
  return fitting;
}
