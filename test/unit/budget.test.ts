// The memory budget alone, on a clock of the test's own. test/limits/budget.test.ts has it in an agent and a hub.
import fc from "fast-check";
import { afterEach, beforeEach, expect, it, vi } from "vitest";
import { SMALL_BYTES, TINY_BYTES } from "../../src/wire/budget.js";
import { KiB, limits, MiB } from "../../src/wire/limits.js";
import { fuzz } from "../fuzz/mutate.js";
import { testBudget } from "../support/budget.js";

const BYTES = 32 * MiB;
const NAMED = /^the test's memory budget of 32 MiB is used up, and .*; .* raise its bytes$/;

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const pause = (ms) => new Promise((done) => setTimeout(done, ms));
const seconds = (count) => vi.advanceTimersByTimeAsync(1000 * count);
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** "granted", "waiting", or the error. */
function watch(room) {
  const state = { is: room ? "waiting" : "granted" };
  room?.then(
    () => Object.assign(state, { is: "granted" }),
    (error) => Object.assign(state, { is: error }),
  );
  return state;
}

/** Two calls that leave no room for a large request, nor an overdraft that could be passed on. */
function filled() {
  const budget = testBudget({ bytes: BYTES });
  const shares = [16 * MiB, 60 * MiB].map((bytes) => {
    const share = budget.open();
    expect(share.reserve("request", bytes)).toBe(undefined);
    return share;
  });
  return { budget, shares };
}

const size = fc.oneof(fc.integer({ min: 1, max: SMALL_BYTES }), fc.integer({ min: 1, max: 24 * MiB }));
const step = fc.record({ bytes: size, pauseMs: fc.nat(200), releases: fc.boolean(), widens: fc.boolean() });
const call = fc.record({
  startMs: fc.nat(1000),
  request: fc.array(step, { maxLength: 5 }),
  reply: fc.array(step, { maxLength: 5 }),
  abortMs: fc.option(fc.nat(2000), { freq: 2 }),
});

fuzz(
  "serves every call of any mix, within its bound, and gets everything back",
  { runs: 100 },
  [fc.array(call, { maxLength: 40, size: "max" })],
  async (calls) => {
    const budget = testBudget({ bytes: BYTES });
    const held = calls.map(() => ({ request: 0, reply: 0 }));
    const most = (direction) => Math.max(0, ...held.map((each) => each[direction]));
    const run = async ({ startMs, abortMs, ...steps }, own) => {
      await pause(startMs);
      const share = budget.open();
      const controller = new AbortController();
      if (abortMs !== null) setTimeout(() => controller.abort(), abortMs);
      try {
        for (const direction of ["request", "reply"]) {
          for (const { bytes, pauseMs, releases, widens } of steps[direction]) {
            const room = share.reserve(direction, bytes, controller.signal);
            if (own[direction] + bytes <= TINY_BYTES) expect(room).toBe(undefined);
            await room;
            own[direction] += bytes;
            const all = sum(held.map(({ request, reply }) => request + reply));
            expect(budget.usage.heldBytes).toBeGreaterThanOrEqual(all);
            expect(all - most("request") - most("reply")).toBeLessThanOrEqual(BYTES + 2 * calls.length * TINY_BYTES);
            if (widens) share.widen(2 * MiB);
            await pause(pauseMs);
            if (!releases) continue;
            own[direction] -= bytes;
            share.release(direction, bytes);
          }
        }
      } catch (error) {
        // Calls that block each other would be refused at the deadline, and so fail the test here.
        if (error.code !== "cancelled") throw error;
      } finally {
        Object.assign(own, { request: 0, reply: 0 });
        share.close();
      }
    };
    await Promise.all([...calls.map((each, index) => run(each, held[index])), vi.runAllTimersAsync()]);
    expect(budget.usage).toEqual({ heldBytes: 0, waitingCalls: 0 });
  },
);

it("serves small calls and replies beside large requests that wait, and refuses those by name at the deadline", async () => {
  const { budget } = filled();
  const large = watch(budget.open().reserve("request", 8 * MiB));
  expect(budget.open().reserve("request", SMALL_BYTES)).toBe(undefined);
  expect(budget.open().reserve("reply", 64 * MiB)).toBe(undefined);
  await seconds(limits.bufferWaitSeconds);
  expect(large.is).toBe("waiting");
  await seconds(1);
  expect(large.is).toMatchObject({
    code: "capacity_unavailable",
    retryable: true,
    message: expect.stringMatching(NAMED),
  });
});

it("gives an overdraft to the oldest call, however late that has asked for more", async () => {
  const { budget, shares } = filled();
  const younger = watch(budget.open().reserve("request", 60 * MiB));
  const older = watch(shares[0].reserve("request", MiB));
  shares[1].close();
  await seconds(0.1);
  expect([older.is, younger.is]).toEqual(["granted", "waiting"]);
});

it("uses the room of large buffers only once they have been collected", async () => {
  const order = [];
  const budget = testBudget({ bytes: BYTES, collectGarbage: () => order.push("collected") });
  const first = budget.open();
  first.reserve("request", 60 * MiB);
  const second = budget
    .open()
    .reserve("request", 60 * MiB)
    .then(() => order.push("granted"));
  first.close();
  await Promise.all([second, seconds(1)]);
  expect(order).toEqual(["collected", "granted"]);
});

it("refuses a call whose peer has stalled, but only while others wait", async () => {
  const { budget, shares } = filled();
  const refusals = [];
  for (const [index, share] of shares.entries()) {
    share.onRefused(({ message }) => refusals.push([index, message]));
    share.awaitPeer(true);
  }
  await seconds(3600);
  const next = watch(budget.open().reserve("request", 60 * MiB));
  await seconds(limits.bufferStallSeconds);
  expect([refusals, next.is]).toEqual([[], "waiting"]);
  shares[0].awaitPeer(true);
  await seconds(2);
  expect([refusals, next.is]).toEqual([[[1, expect.stringMatching(NAMED)]], "granted"]);
});

it("passes on the overdraft of a command that has gone quiet", async () => {
  const budget = testBudget({ bytes: BYTES });
  budget.open().reserve("reply", 16 * MiB);
  expect(budget.open().reserve("reply", MiB)).toBe(undefined);
  const next = watch(budget.open().reserve("reply", 64 * MiB));
  await seconds(2);
  expect(next.is).toBe("granted");
});

it("ends the call with the most unread data when that passes the budget", () => {
  const budget = testBudget({ bytes: BYTES });
  const refused = [];
  for (const bytes of [10 * MiB, 20 * MiB, 2 * MiB, KiB]) {
    const share = budget.open();
    share.onRefused(() => refused.push(bytes));
    share.queue(bytes);
  }
  expect([refused, budget.usage.heldBytes]).toEqual([[20 * MiB], 12 * MiB + KiB]);
});
