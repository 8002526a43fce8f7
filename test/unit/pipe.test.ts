import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { expect, it, onTestFinished, vi } from "vitest";
import { problemsIn } from "../../src/hub/alerts.js";
import { limits } from "../../src/wire/limits.js";
import { Pipe } from "../../src/wire/pipe.js";
import { parsePollDown, parsePollUp } from "../../src/wire/poll.js";

const turn = () => new Promise(setImmediate);

/** `loses` is asked about each frame from `near` to `far`. */
async function pair(loses = () => false) {
  let sent = 0;
  const near = new Pipe("far", (frame) => loses(sent++) || setImmediate(() => far.receive(frame)));
  const far = new Pipe("near", (frame) => setImmediate(() => near.receive(frame)));
  await near.open("");
  return [near, far];
}

const writes = fc.array(fc.oneof(fc.nat(10), fc.nat(700_000)), { maxLength: 12 });

it("carries any writes whole in both directions, and then closes by itself", () =>
  fc.assert(
    fc.asyncProperty(writes, writes, async (...sizes) => {
      const ends = await pair();
      const closed = ends.map((end) => once(end, "close"));
      const written = sizes.map((each, index) => {
        const chunks = each.map((size) => randomBytes(size));
        for (const chunk of chunks) ends[index].write(chunk);
        ends[index].end();
        return Buffer.concat(chunks);
      });
      const read = await Promise.all(ends.map((end) => buffer(end.iterator({ destroyOnReturn: false }))));
      expect([read[1].equals(written[0]), read[0].equals(written[1])]).toEqual([true, true]);
      await Promise.all(closed);
    }),
    { seed: 1, numRuns: 30 },
  ));

it("fails rather than skip a frame that is lost", () =>
  fc.assert(
    fc.asyncProperty(fc.integer({ min: 1, max: 8 }), async (lost) => {
      const [near, far] = await pair((index) => index === lost);
      const reading = buffer(far).catch((error) => error);
      for (let index = 0; index < 10; index++) await turn().then(() => near.write("x"));
      expect(await reading).toMatchObject({ message: "lost near: data was lost", details: { in_doubt: "true" } });
    }),
    { seed: 1, numRuns: 8 },
  ));

it("holds a writer back, and cuts off one that ignores its credit or sends nonsense", async () => {
  const [near, far] = await pair();
  near.write(Buffer.alloc(20 * 2 ** 20));
  for (let index = 0; index < 100; index++) await turn();
  expect(far.readableLength).toBeLessThan(2 ** 20);
  near.destroy();

  const frame = (kind, number, body) => Buffer.concat([Buffer.from([kind, 0, 0, number >> 8, number & 0xff]), body]);
  for (const size of [1, 200_000]) {
    const flooded = new Pipe("flood", () => {});
    for (let number = 0; !flooded.destroyed; number++)
      flooded.receive(Object.assign(frame(2, 0, Buffer.alloc(size)), { 2: number >> 16, 3: number >> 8, 4: number }));
    expect(flooded.readableLength).toBeLessThan(limits.pipeWindowBytes + 2 ** 20);
  }
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(7), fc.uint8Array({ maxLength: 6 }))), (frames) => {
      const pipe = new Pipe("noise", () => {}).resume();
      for (const [number, [kind, body]] of frames.entries()) pipe.receive(frame(kind, number, body));
      expect(pipe.errored?.code ?? "agent_unreachable").toBe("agent_unreachable");
      pipe.destroy();
    }),
    { seed: 1 },
  );
});

it("stays open while idle, gives a silent end up, and is in no doubt if it never heard from it", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => vi.useRealTimers());
  const pass = async (seconds) => {
    for (let second = 0; second < seconds; second++) await turn().then(() => vi.advanceTimersByTime(1000));
  };
  let isCut = false;
  const [near, far] = await pair(() => isCut);
  await pass(60);
  expect([near.destroyed, far.destroyed]).toEqual([false, false]);
  isCut = true;
  await pass(17);
  expect(far.errored).toMatchObject({ message: "lost near: it does not answer", details: { in_doubt: "true" } });
  const opening = new Pipe("nobody", () => {}).open("").catch((error) => error);
  await pass(6);
  expect([(await opening).message, (await opening).details]).toEqual(["cannot reach nobody: it does not answer", {}]);
});

it("refuses any JSON that is no poll with our own error", () =>
  fc.assert(
    fc.property(fc.json(), (text) => {
      for (const parse of [parsePollUp, parsePollDown])
        expect(() => parse(Buffer.from(text))).toThrow(expect.objectContaining({ name: "HostlerError" }));
    }),
    { seed: 1 },
  ));

it("finds each kind of problem in a report, and none in storage that is yet to be looked at", () => {
  const series = { instance: "a", storage: "s", failures: 0, overdue: false, restoreTest: { passed: true } };
  const bad = {
    instance: "b",
    storage: "s",
    failures: 2,
    overdue: true,
    restoreTest: { passed: false },
    restoreTestOverdue: true,
  };
  const target = (id, wanted, unseen) => ({ id, state: "disconnected", wanted, unseen });
  const storage = [target("off", "disconnected"), target("new", "attached", true), target("still", "attached", true)];
  expect(
    problemsIn({ backups: [series, bad, bad], storage, instances: [{ id: "a" }] }, ["storage.lost still"]),
  ).toEqual([
    "storage.lost still",
    ...["backup.failed", "backup.overdue", "restore_test.failed", "restore_test.overdue"].map(
      (type) => `${type} b on s`,
    ),
  ]);
});
