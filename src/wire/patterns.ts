// What a backup leaves out and a restore leaves alone, written as in .gitignore but without negation. A file that
// restic skipped and our matcher missed would be lost in a restore, so both work from one parse.
import { HostlerError } from "./errors.js";
import { escapeGlob, formatGlob, type Glob, matchesEveryName, matchesGlob, parseGlob } from "./glob.js";

const LONGEST = 4096;
const ANY_DEPTH = "**";

/** One for each name of a path from the root. `ANY_DEPTH` is never the last. */
type Part = Glob | typeof ANY_DEPTH;

function parse(text: string): Part[] {
  const refuse = (problem: string): HostlerError =>
    new HostlerError("invalid_request", `the pattern ${JSON.stringify(text.slice(0, 200))} ${problem}`);
  if (text.length > LONGEST) throw refuse(`is over ${LONGEST} characters; shorten it`);
  if (/[\0\p{Cs}]/u.test(text)) throw refuse("holds a character that no name can; remove it");
  if (text.startsWith("!")) throw refuse('is a negation, which is not supported; for the character, write "\\!"');

  const given = text.split("/").filter((name) => name !== "" && name !== ".");
  if (given.includes("..")) throw refuse('holds ".."; give a path beneath the folder');
  const anchored = /^\/|\/[^/]/.test(text);
  const names = (anchored ? given : [ANY_DEPTH, ...given])
    .map((name) => (/^\*{2,}$/.test(name) ? ANY_DEPTH : name))
    .filter((name, at, all) => name !== ANY_DEPTH || all[at + 1] !== ANY_DEPTH);
  // A final "**" is all that is inside a folder, as is a final "*".
  const parts = names.map((name, at) => (name === ANY_DEPTH && at < names.length - 1 ? name : parseGlob(name, refuse)));

  const globs = parts.filter((part) => part !== ANY_DEPTH);
  if (globs.length <= 1 && globs.every(matchesEveryName)) throw refuse("matches everything; name what to leave out");
  // Given two, restic misses the paths in which the second stands for no folder.
  if (parts.length - globs.length > 1) throw refuse('has "**/" more than once; split it into several patterns');
  return parts;
}

export function checkPattern(text: string): void {
  parse(text);
}

/** The pattern for exactly this path, and so for all beneath it. */
export function literalPattern(relativePath: string): string {
  return `/${escapeGlob(relativePath)}`;
}

/**
 * The value for restic's `--exclude=` that means the same beneath the absolute `root`. It is not for an exclude file,
 * which cannot hold a newline, and in which restic trims spaces and expands variables.
 */
export function resticPattern(root: string, pattern: string): string {
  const parts = parse(pattern).map((part) => (part === ANY_DEPTH ? part : formatGlob(part)));
  return [escapeGlob(root.replace(/\/$/, "")), ...parts].join("/");
}

/** What is left of a pattern. */
interface Rest {
  part: Part;
  next: Rest | undefined;
}

/** Where some patterns stand at one path of a walk. */
export class Matcher {
  private constructor(
    /** Whether this path, or a folder above it, matches. */
    readonly matched: boolean,
    private readonly pending: ReadonlySet<Rest>,
  ) {}

  /** For the root, which never matches. */
  static of(patterns: readonly string[]): Matcher {
    const chain = (parts: Part[]): Rest | undefined =>
      parts.reduceRight<Rest | undefined>((next, part) => ({ part, next }), undefined);
    return new Matcher(false, new Set(patterns.flatMap((text) => chain(parse(text)) ?? [])));
  }

  /** False if the walk need not go in. */
  get mayMatchBeneath(): boolean {
    return this.matched || this.pending.size > 0;
  }

  child(name: Buffer): Matcher {
    if (this.matched) return this;
    const pending = new Set<Rest>();
    for (const rest of this.pending) {
      if (rest.part === ANY_DEPTH) pending.add(rest);
      const { part, next } = (rest.part === ANY_DEPTH && rest.next) || rest;
      if (part === ANY_DEPTH || !matchesGlob(part, name)) continue;
      if (!next) return new Matcher(true, new Set());
      pending.add(next);
    }
    return new Matcher(false, pending);
  }
}
