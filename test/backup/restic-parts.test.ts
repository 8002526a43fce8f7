import { spawn } from "node:child_process";
import { once } from "node:events";
import { hostname } from "node:os";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { newRecoveryCode, readRecoveryCode } from "../../src/backup/keys/recovery-code.js";
import { isStale } from "../../src/backup/restic/locks.js";
import { parseComplaint, splitAt } from "../../src/backup/restic/output.js";
import { archiveOf, labelTags } from "../../src/backup/restic/snapshots.js";
import { Turns } from "../../src/backup/turns.js";
import { deferred } from "../../src/wire/deadline.js";

const seeded = { seed: 6, numRuns: 200 };

test("a recovery code is read leniently, and every slip of one character or two neighbours is a typo", () => {
  const code = newRecoveryCode();
  expect(code).toMatch(/^(\w{4}-){6}\w{4}$/);
  expect(readRecoveryCode(`\uFEFF ${code.toLowerCase().replaceAll("-", " – ")}\r\n`)).toBe(code);
  expect(() => readRecoveryCode("oOiIlL".padEnd(28, "U"))).toThrow("character 7 ");
  const plain = [...code.replaceAll("-", "")];
  for (const [at, letter] of plain.entries()) {
    const slips = [..."0123456789ABCDEFGHJKMNPQRSTVWXYZ"].map((other) => plain.with(at, other));
    if (at > 0) slips.push(plain.with(at, plain[at - 1]).with(at - 1, letter));
    for (const slip of slips.map((letters) => letters.join("")).filter((typed) => typed !== plain.join(""))) {
      expect(() => readRecoveryCode(slip)).toThrow("check character");
    }
  }
});

test("labels survive as tags that restic neither splits nor trims", () => {
  const text = fc.string({ unit: "binary" });
  const property = fc.property(fc.dictionary(text, text), (labels) => {
    const tags = labelTags(labels);
    expect(tags.join("")).not.toMatch(/[,\s\0]/);
    expect(archiveOf({ time: new Date(), tags: ["hostler-1:ab", ...tags] }).labels).toEqual(labels);
  });
  fc.assert(property, seeded);
});

test("records are the same however they are cut, and bounded", () => {
  const property = fc.property(fc.array(fc.string({ unit: fc.constantFrom("a", "b", "\n") })), (chunks) => {
    const heard = [];
    const sink = splitAt(10, (record) => heard.push(`${record}`), 4);
    for (const chunk of chunks) sink(Buffer.from(chunk));
    expect(heard).toEqual(
      chunks
        .join("")
        .split("\n")
        .slice(0, -1)
        .map((line) => line.slice(0, 4)),
    );
  });
  fc.assert(property, seeded);
});

test("complaints are understood in the forms of 0.14 and of later versions", () => {
  const about = (error) => parseComplaint(JSON.stringify({ message_type: "error", error, item: "/a" }));
  const errors = [
    { Op: "lstat", Err: 2 },
    { Op: "read", Err: 5 },
    {},
    { message: "lstat /a: no such file or directory" },
    { message: "denied" },
  ];
  expect(errors.map((error) => about(error).isMissing)).toEqual([true, false, undefined, true, false]);
  expect(parseComplaint('{"message_type":"exit_error","code":11,"message":"locked"}')).toEqual({ text: "locked" });
  fc.assert(
    fc.property(fc.jsonValue(), (error) => about(error).item === "/a"),
    seeded,
  );
});

test("a lock is stale by its process on this host, and by its age on another", async () => {
  const holder = spawn("sh", ["-c", "printf restic > /proc/self/comm; echo; read _"]);
  onTestFinished(() => holder.kill("SIGKILL"));
  await once(holder.stdout, "data");
  const stale = (host, pid, minutes) => isStale({ hostname: host, pid, time: new Date(Date.now() - minutes * 60_000) });
  expect({
    live: stale(hostname(), holder.pid, 0),
    reusedByRestic: stale(hostname(), holder.pid, 5),
    reusedByAnother: stale(hostname(), process.pid, 0),
    elsewhere: [29, 31, -31].map((minutes) => stale("elsewhere", 1, minutes)),
  }).toEqual({ live: false, reusedByRestic: true, reusedByAnother: true, elsewhere: [false, true, true] });
});

test("turns are taken in order, and one that is aborted lets those behind it go", async () => {
  const [turns, hold, stop, order] = [new Turns(), deferred(), new AbortController(), []];
  const take = (name, kind, signal = new AbortController().signal) =>
    turns.take(kind, signal, () => order.push(name) && hold.promise).catch(({ code }) => code);
  const all = [
    take("a", "shared"),
    take("b", "alone", stop.signal),
    take("c", "shared"),
    take("d", "alone"),
    take("e", "shared"),
  ];
  await expect.poll(() => order).toEqual(["a"]);
  stop.abort();
  await expect.poll(() => order).toEqual(["a", "c"]);
  hold.resolve();
  expect((await Promise.all(all))[1]).toBe("cancelled");
  expect(order).toEqual(["a", "c", "d", "e"]);
});
