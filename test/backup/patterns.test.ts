import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { checkPattern, literalPattern, Matcher, resticPattern } from "../../src/wire/patterns.js";
import { scratch } from "../support/agent.js";

const seed = 20_261_221;
const matches = (patterns, names) =>
  names.reduce((matcher, name) => matcher.child(Buffer.from(name)), Matcher.of(patterns)).matched;

it.each([
  ["*.log", "a.log x/y/.log a.log/in", "a.logs"],
  ["cache/", "cache x/cache/y", "cached"],
  ["/cache", "cache/x", "x/cache"],
  ["./cache", "cache", "x/cache"],
  ["a/*/c", "a/b/c", "a/c a/b/b/c x/a/b/c"],
  ["a/**/c", "a/c a/b/b/c", "a x/a/c"],
  ["**/logs/**", "logs/a x/logs/a/b", "logs x/logs"],
  ["[!a-c]?[]-]", "dé] --- ", "aa] d]"],
  ["\\!\\*#", "!*#", "!a#"],
  [literalPattern("a*/[b]"), "a*/[b]/c", "aa/b x/a*/[b]"],
  [`${"*a".repeat(60)}b`, `${"a".repeat(200)}b`, "a".repeat(255)],
])("reads %s as .gitignore does", (pattern, yes, no) => {
  const paths = `${yes.trim()} ${no}`.split(" ");
  expect(paths.filter((path) => matches([pattern], path.split("/")))).toEqual(yes.trim().split(" "));
});

it("refuses what matches everything, leaves the folder, or has no one meaning", () => {
  for (const text of ["", "/", ".", "./", "*", "*/", "/*", "**", "**/*", "/**/**", "?*"])
    expect(() => checkPattern(text), text).toThrow("matches everything");
  for (const text of [
    "../a",
    "a/..",
    "!a",
    "a\\",
    "a[",
    "[]",
    "[!]",
    "[a/b]",
    "[z-a]",
    "[[:digit:]]",
    "a\0",
    "**/a/**/b",
  ])
    expect(() => checkPattern(text), text).toThrow(expect.objectContaining({ code: "invalid_request" }));
});

it("leaves out exactly what restic does", () => {
  const joined = (pieces, maxLength, by) => fc.array(pieces, { minLength: 1, maxLength }).map((all) => all.join(by));
  const odd = [..."é€ \n!#*?[]\\-^,", "$HOME"];
  const letter = fc.oneof({ weight: 3, arbitrary: fc.constantFrom("a", "b") }, fc.constantFrom(...odd));
  // A tilde stands for a byte that is not UTF-8.
  const name = joined(fc.oneof({ weight: 12, arbitrary: letter }, fc.constant("~")), 2, "");
  const wildcard = fc.constantFrom(
    "*",
    "*",
    "?",
    "??",
    "[a-b]",
    "[!a]",
    "[^é]",
    "[]-]",
    "[\\\\*]",
    "[b-€]",
    "\\*",
    "\\[",
  );
  const part = fc.oneof({ weight: 5, arbitrary: joined(fc.oneof(letter, wildcard), 3, "") }, fc.constant("**"));
  const pattern = fc
    .tuple(fc.constantFrom("", "", "/", "./"), joined(part, 3, "/"), fc.constantFrom("", "/"))
    .map((pieces) => pieces.join(""))
    .filter((text) => {
      try {
        return checkPattern(text) === undefined;
      } catch (error) {
        expect(error.code).toBe("invalid_request");
        return false;
      }
    });
  const tree = fc.record({
    root: name,
    patterns: fc.array(pattern, { minLength: 1, maxLength: 3 }),
    paths: fc.array(joined(name, 4, "/"), { minLength: 8, maxLength: 8 }),
  });

  const base = scratch();
  const bytes = (text) => Buffer.from(Buffer.from(text).map((byte) => (byte === 0x7e ? 0xe2 : byte)));
  const [excludes, expected] = [[], []];
  let files = 0;
  for (const [index, { patterns, paths, ...drawn }] of fc.sample(tree, { seed, numRuns: 120 }).entries()) {
    const root = join(base, "trees", `${index}${drawn.root.replaceAll("~", "")}`);
    excludes.push(...patterns.map((text) => `--exclude=${resticPattern(root, text)}`));
    for (const path of paths) {
      // The numbered files say what restic took, however it prints the names above them.
      const names = [...path.split("/"), `n${files++}n`];
      mkdirSync(bytes(join(root, path)), { recursive: true });
      writeFileSync(bytes(join(root, ...names)), "");
      if (!matches(patterns, names.map(bytes))) expected.push(names.at(-1));
    }
  }
  const env = { PATH: process.env.PATH, HOME: base, RESTIC_REPOSITORY: join(base, "repository"), RESTIC_PASSWORD: "x" };
  const restic = (...args) =>
    execFileSync("restic", ["--no-cache", ...args], { env, encoding: "utf8", maxBuffer: 2 ** 26 });
  restic("init");
  const taken = restic("backup", "--dry-run", "-vv", ...excludes, join(base, "trees")).match(/(?<=\/)n\d+n/g);
  expect(taken.sort()).toEqual(expected.sort());
  expect(Math.min(expected.length, files - expected.length)).toBeGreaterThan(files / 20);
});
