import fc from "fast-check";
import { expect, test } from "vitest";
import { readText, writeText } from "../../web/files/text.js";

const encoders = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text}`),
  (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
];

test("the editor gives a file its encoding, mark and line endings back", () => {
  const lines = fc.array(fc.string({ unit: fc.constantFrom("a", " ", "\t", "é", "🐎") }));
  const property = fc.property(
    lines,
    fc.constantFrom("\n", "\r\n"),
    fc.constantFrom(...encoders),
    (all, ending, encode) => {
      const file = readText(encode(all.join(ending)));
      expect(file).toMatchObject({ text: all.join("\n"), hasMixedEndings: false });
      expect(Buffer.from(writeText(file))).toEqual(encode(all.join(ending)));
    },
  );
  fc.assert(property, { seed: 1 });
});

test("it refuses what it could not write back, and tells of mixed line endings", () => {
  expect(readText(Buffer.from("café", "latin1"))).toBeUndefined();
  expect(readText(Buffer.from("a\0b"))).toBeUndefined();
  expect(readText(Buffer.from("a\r\nb\r\nc\n"))).toMatchObject({ ending: "\r\n", hasMixedEndings: true });
});
