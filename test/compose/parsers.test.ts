import fc from "fast-check";
import { expect, test } from "vitest";
import { parseIds, parseJson, parseTable } from "../../src/drivers/compose/listing.js";
import { EntrySplitter, formatCursor, LONGEST_ENTRY, parseCursor, Sieve } from "../../src/drivers/compose/log-lines.js";
import { enrol } from "../../src/drivers/compose/record.js";
import { verdict } from "../../src/drivers/compose/verdict.js";

fc.configureGlobal({ seed: 20_261_221 });
const stampAt = (ms: number) => new Date(1_700_000_000_000 + ms).toISOString();

test("no text makes a parser throw", () => {
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.json()), (text) => {
      for (const parse of [parseIds, parseJson, parseTable, parseCursor]) parse(text);
    }),
  );
});

test("all formats of ps tell the same", () => {
  fc.assert(
    fc.property(fc.array(fc.option(fc.nat(255), { nil: undefined, freq: 2 })), (codes) => {
      const expected = codes.map((code, n) => ({ id: `c${n}`, live: code === undefined, code }));
      const objects = expected.map(({ id, live, code }) => ({
        ID: id,
        State: live ? "running" : "exited",
        ExitCode: code,
      }));
      const rows = expected.map(
        ({ id, live, code }) => `${id}   sh  Exit 1   ${live ? "Up (healthy)" : `Exit ${code}`}   `,
      );
      expect(parseJson(JSON.stringify(objects))).toMatchObject(expected);
      expect(parseJson(objects.map((object) => JSON.stringify(object)).join("\n"))).toMatchObject(expected);
      expect(parseTable(["Name   Command   State   Ports", "------", ...rows].join("\n"))).toMatchObject(expected);
    }),
  );
});

test("entries are whole and bounded however the log arrives", () => {
  const lengths = fc.array(fc.oneof(fc.nat(50), fc.nat(200_000)), { maxLength: 5 });
  fc.assert(
    fc.property(lengths, fc.integer({ min: 3000, max: 70_000 }), fc.boolean(), (sizes, step, inPieces) => {
      const lines = sizes.map((size) => `${"x".repeat(size)}\n`);
      const head = `${stampAt(0)} `;
      const raw = lines.map((line) => head + (inPieces ? line.replace(/x{16384}/gy, `$&${head}`) : line)).join("");
      const splitter = new EntrySplitter();
      const texts: string[] = [];
      for (let at = 0; at < raw.length; at += step)
        texts.push(...splitter.push(raw.slice(at, at + step)).map((e) => e.text));
      return texts.join("") === lines.join("") && texts.every((text) => text.length <= LONGEST_ENTRY);
    }),
  );
});

test("a reader goes on after any entry, also among equal and disordered stamps", () => {
  const order = fc.uniqueArray(fc.nat(900), { minLength: 1 });
  fc.assert(
    fc.property(order, fc.nat(), (times, pick) => {
      const entries = times.flatMap((ms) => Array(1 + (ms % 3)).fill({ name: "", stamp: stampAt(ms), text: "a\n" }));
      const first = new Sieve(0, undefined);
      const marks = entries.map((entry) => first.pass(entry));
      const at = pick % entries.length;
      const second = new Sieve(0, parseCursor(formatCursor(new Map([["c", marks[at] ?? ["", 0]]]))).get("c"));
      expect(entries.flatMap((entry, n) => (second.pass(entry) ? [n] : []))).toEqual([...entries.keys()].slice(at + 1));
    }),
  );
});

test("a stop waits for every service, and an old exit is not the run's", () => {
  const game = { id: "a", service: "game", live: false, code: 143, startedAt: 10 };
  const db = { id: "b", service: "db", live: true, startedAt: 200 };
  expect(verdict([game, db], [game, db], true)).toBeUndefined();
  expect(verdict([game, db], [game, db], false)?.code).toBe(143);
  expect(enrol([game, db], 100)).toEqual({ startedAt: 200, members: [{ id: "b", service: "db", since: 100 }] });
});
