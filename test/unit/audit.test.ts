import { appendFileSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it } from "vitest";
import { Audit } from "../../src/core/audit.js";
import { entryAfter, ORIGIN } from "../../src/core/audit-entry.js";
import { scratch } from "../support/agent.js";

const event = (detail = "") => ({ actor: "hub", action: "destroy", target: "db", outcome: "refused", detail });

function logOf(count) {
  const path = join(scratch(), "audit.log");
  const anchor = { head: undefined, get: () => anchor.head, put: (head) => Object.assign(anchor, { head }) };
  const audit = new Audit(path, anchor);
  for (let n = 1; n <= count; n++) audit.append(event(`number ${n}`));
  return { path, anchor, audit };
}

/** A chain that is sound in itself. */
function chain(count, detail) {
  let head = ORIGIN;
  return Array.from({ length: count }, () => {
    head = entryAfter(head, event(detail));
    return `${JSON.stringify(head)}\n`;
  });
}

it("appends bounded entries to a private file, and says when it cannot", async () => {
  const { path, anchor, audit } = logOf(0);
  expect([audit.tail(5), await audit.verify()]).toEqual([[], { entries: 0 }]);
  const long = "\0\n😀".repeat(50_000);
  const written = [event(), { actor: long, action: long, target: long, outcome: long, detail: long }, event("é")].map(
    (each) => audit.append(each),
  );
  expect([written[1].actor.length, written[1].detail.length]).toEqual([255, 4095]);
  expect([audit.tail(0), audit.tail(2), audit.tail(9)]).toEqual([[], written.slice(1), written]);
  expect(await audit.verify()).toEqual({ entries: 3 });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(() => new Audit(join(path, "below"), anchor).append(event())).toThrow("could not write the audit log");
  expect(anchor.head).toEqual({ sequence: 3, hash: written[2].hash });
  const logged = [];
  new Audit(join(path, "below"), anchor, { error: (fields) => logged.push(fields.event) }).note(event("done"));
  expect(logged).toEqual([event("done")]);
});

it.each([
  ["an edit", 2, (lines) => lines.with(1, lines[1].replace("refused", "allowed"))],
  ["a removal", 2, (lines) => lines.toSpliced(1, 1)],
  ["a forged line", 1, (lines) => [chain(2)[1], ...lines]],
  ["an endless line", 3, (lines) => lines.toSpliced(2, 0, `${"x".repeat(300_000)}\n`)],
  ["a cut end", 3, (lines) => lines.slice(0, 2)],
  ["a cut inside the last line", 3, (lines) => lines.with(2, lines[2].slice(0, 50))],
  ["a longer log written anew", 3, () => chain(5)],
  ["deletion", 1, () => undefined],
])("finds %s, also after later appends", async (_, line, tamper) => {
  const { path, audit } = logOf(3);
  const lines = tamper(readFileSync(path, "utf8").split(/(?<=\n)/));
  if (lines) writeFileSync(path, lines.join(""));
  else rmSync(path);
  expect((await audit.verify()).problem).toMatch(new RegExp(`^line ${line} `));
  const later = [audit.append(event()), audit.append(event())];
  expect((await audit.verify()).problem).toMatch(new RegExp(`^line ${lines?.length === 5 ? 5 : line} `));
  expect(audit.tail(2)).toEqual(later);
});

it("takes no crash for tampering", async () => {
  for (const [anchored, cut] of [0, 1].flatMap((anchored) => [0, 1, 2, 200].map((cut) => [anchored, cut]))) {
    const { path, anchor, audit } = logOf(anchored);
    const { head } = anchor;
    for (const _ of [1, 2]) audit.append(event());
    anchor.head = head;
    truncateSync(path, statSync(path).size - cut);
    const entries = anchored + (cut > 1 ? 1 : 2);
    expect(await audit.verify()).toEqual({ entries });
    audit.append(event());
    expect(await audit.verify()).toEqual({ entries: entries + 1 });
  }
});

it("reads a long log from both ends, and notices any changed byte", async () => {
  const { path, audit } = logOf(0);
  appendFileSync(path, chain(400, "ü".repeat(100)).join(""));
  audit.append(event());
  expect(audit.tail(500).map(({ sequence }) => sequence)).toEqual(Array.from({ length: 401 }, (_, at) => at + 1));
  const sound = readFileSync(path);
  const changed = fc.asyncProperty(fc.nat(sound.length - 1), fc.integer({ min: 1, max: 255 }), async (at, flip) => {
    writeFileSync(path, Buffer.from(sound).fill(sound[at] ^ flip, at, at + 1));
    const line = sound.toString("latin1", 0, at).split("\n").length;
    expect(await audit.verify()).toEqual({ entries: line - 1, problem: expect.stringMatching(`^line ${line} `) });
  });
  await fc.assert(changed, { seed: 20_261_221, numRuns: 25 });
});
