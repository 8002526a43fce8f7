// Wildcards within one name. They match as restic's do, on bytes, so that both agree on names that are not UTF-8.
import { isUtf8 } from "node:buffer";

type Range = [low: number, high: number];
type Token =
  { is: "star" } | { is: "any" } | { is: "literal"; bytes: Buffer } | { is: "set"; negated: boolean; ranges: Range[] };

export type Glob = Token[];

/** A set, in which a "]" may come first; an escaped character; a run of stars; or any other character. */
const TOKEN = /\[([!^]?)((?:\\.|[^\\])(?:\\.|[^\\\]])*)\]|\\.|\*+|./gsu;
const RANGE = /(\\.|.)(?:-(\\.|.))?/gsu;
const REPLACEMENT_CHARACTER = 0xfffd;

/** `refuse` makes the error from what is wrong. */
export function parseGlob(text: string, refuse: (problem: string) => Error): Glob {
  return [...text.matchAll(TOKEN)].map(([token, negation, members]): Token => {
    if (token === "\\") throw refuse("has a backslash that escapes nothing; double it");
    if (token === "[" || /^\[[!^]\]$/.test(token))
      throw refuse('has a "[" that is not closed; for the character, write "\\["');
    if (token.startsWith("*")) return { is: "star" };
    if (token === "?") return { is: "any" };
    if (members === undefined) return { is: "literal", bytes: Buffer.from(unescaped(token)) };
    if (/\[:\w+:$/.test(members)) throw refuse('names a class of characters; list them instead, as in "[0-9]"');
    const code = (member: string): number => unescaped(member).codePointAt(0) ?? 0;
    const ranges = [...members.matchAll(RANGE)].map(([, low = "", high = low]): Range => [code(low), code(high)]);
    if (ranges.some(([low, high]) => low > high)) throw refuse("has a range that runs backwards; swap its ends");
    return { is: "set", negated: negation !== "", ranges };
  });
}

function unescaped(character: string): string {
  return character.replace(/^\\/, "");
}

export function escapeGlob(text: string): string {
  return text.replace(/[\\*?[\]]/g, "\\$&");
}

/** In the syntax of Go's `filepath.Match`, which is stricter than ours inside a set. */
export function formatGlob(glob: Glob): string {
  const range = (ends: Range): string => [...new Set(ends)].map((code) => `\\${String.fromCodePoint(code)}`).join("-");
  const format = (token: Token): string => {
    if (token.is === "literal") return escapeGlob(token.bytes.toString());
    if (token.is === "set") return `[${token.negated ? "^" : ""}${token.ranges.map(range).join("")}]`;
    return token.is === "star" ? "*" : "?";
  };
  return glob.map(format).join("");
}

export function matchesEveryName(glob: Glob): boolean {
  const others = glob.filter(({ is }) => is !== "star");
  return others.length < glob.length && others.length <= 1 && others.every(({ is }) => is === "any");
}

/** Only the latest star is ever tried again, so this takes at most the product of the two lengths. */
export function matchesGlob(glob: Glob, name: Buffer): boolean {
  let retry: { index: number; at: number } | undefined;
  let [index, at] = [0, 0];
  while (index < glob.length || at < name.length) {
    const token = glob[index++];
    if (token?.is === "star") {
      retry = { index, at };
      continue;
    }
    const taken = token && at < name.length ? bytesTaken(token, name.subarray(at)) : 0;
    if (taken > 0) at += taken;
    else if (retry && retry.at < name.length) [index, at] = [retry.index, ++retry.at];
    else return false;
  }
  return true;
}

/** Zero if `token` does not match the start of `rest`. */
function bytesTaken(token: Exclude<Token, { is: "star" }>, rest: Buffer): number {
  if (token.is === "literal") return token.bytes.every((byte, at) => byte === rest[at]) ? token.bytes.length : 0;
  // A byte that starts no character counts as one.
  const length = [1, 2, 3, 4].find((length) => isUtf8(rest.subarray(0, length)));
  const code = rest.toString("utf8", 0, length ?? 0).codePointAt(0) ?? REPLACEMENT_CHARACTER;
  const matches =
    token.is === "any" || token.negated !== token.ranges.some(([low, high]) => low <= code && code <= high);
  return matches ? (length ?? 1) : 0;
}
