import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { changePolicy, dueRest, firstToGiveWay, Load, NEVER_SLEEP } from "../../src/core/sleep-policy.js";
import { chooseSubnet, isSlot, slotAfter } from "../../src/network/address-plan.js";
import { NameServer } from "../../src/network/router/name-server.js";
import { HostlerError } from "../../src/wire/errors.js";
import { formatAddress, formatCidr, overlaps, parseAddress, parseCidr } from "../../src/wire/ipv4.js";
import { decodeLifecycle, guestRequest } from "../../src/wire/lifecycle.js";
import { allowsName, formatPolicy, formatPort, parsePolicy, parsePorts } from "../../src/wire/network.js";
import { lengthPrefixed, readPrefixed } from "../../src/wire/prefixed.js";
import { all } from "../support/agent.js";

fc.configureGlobal({ seed: 20_261_221 });

function succeedsOrExplains(work) {
  try {
    return work();
  } catch (error) {
    expect(error).toBeInstanceOf(HostlerError);
    return undefined;
  }
}

const pieces = (...words) => fc.array(fc.constantFrom(...words), { maxLength: 8 }).map((parts) => parts.join(""));

describe("what people write", () => {
  it("reads addresses back as they were written", () => {
    fc.assert(fc.property(fc.ipV4(), (text) => formatAddress(parseAddress(text)) === text));
    expect(["010.0.0.1", "1.2.3", "1.2.3.256", "1.2.3.4/33"].map(parseCidr)).toEqual(Array(4).fill(undefined));
  });

  it("normalises an allow-list", () => {
    const policy = parsePolicy("allow= Example.COM. ,*.bücher.de,10.1.2.3/8,,1.1.1.1");
    expect(formatPolicy(policy)).toBe("allow=example.com,*.xn--bcher-kva.de,10.0.0.0/8,1.1.1.1/32");
    const names = [
      "EXAMPLE.com",
      "a.example.com",
      "notexample.com",
      "a.b.xn--bcher-kva.de",
      "xn--bcher-kva.de",
      "a\n.xn--bcher-kva.de",
    ];
    expect(names.map((name) => allowsName(policy, name))).toEqual([true, false, false, true, false, false]);
  });

  it.each(["*", "a.*.com", "https://a.com", "a.com:443", "a.com/x", "1.2.3", "1.2.3.4/40", "a;b", "::1", "0x7f.1"])(
    "refuses to allow %s",
    (entry) => {
      expect(() => parsePolicy(`allow=${entry}`)).toThrow(/cannot allow/);
    },
  );

  it("makes of any allow-list an error, or one that reads back the same", () => {
    fc.assert(
      fc.property(pieces("a", "B", ".", "*.", ",", "1", "10.0.0.0", "/8", "ü", " ", "}", "-"), (text) => {
        const policy = succeedsOrExplains(() => parsePolicy(`allow=${text}`));
        if (policy) expect(new Set(parsePolicy(formatPolicy(policy)).names)).toEqual(new Set(policy.names));
      }),
      { numRuns: 2000 },
    );
  });

  it.each([
    ["80", "127.0.0.1:0:80/tcp"],
    ["8080:80", "127.0.0.1:8080:80/tcp"],
    ["0.0.0.0::53/UDP", "0.0.0.0:0:53/udp"],
    ["localhost:1-2:3-4", "127.0.0.1:1:3/tcp,127.0.0.1:2:4/tcp"],
  ])("reads the port %s", (text, expected) => {
    expect(parsePorts(text).map(formatPort).join()).toBe(expected);
  });

  it("makes of any port an error, or one that reads back the same", () => {
    fc.assert(
      fc.property(pieces("80", "0", "65536", ":", ":", "-", "1.2.3.4", "/udp", "[::1]"), (text) => {
        const ports = succeedsOrExplains(() => parsePorts(text)) ?? [];
        expect(ports.map(formatPort).flatMap(parsePorts)).toEqual(ports);
      }),
      { numRuns: 2000 },
    );
  });
});

describe("frames", () => {
  it("come out whole however they are cut", () =>
    fc.assert(
      fc.asyncProperty(fc.array(fc.uint8Array()), fc.integer({ min: 1, max: 20 }), async (bodies, size) => {
        const bytes = Buffer.concat(bodies.map((body) => lengthPrefixed(body, 4)));
        const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
          bytes.subarray(index * size, (index + 1) * size),
        );
        expect(await all(readPrefixed(chunks, 4, 100))).toEqual(bodies.map((body) => Buffer.from(body)));
      }),
    ));

  it("are a request or a clear error", () => {
    const json = fc.oneof(
      fc.json(),
      fc.jsonValue().map((value) => JSON.stringify({ SleepPrep: value })),
    );
    fc.assert(
      fc.property(json, (text) => void succeedsOrExplains(() => decodeLifecycle(guestRequest, Buffer.from(text)))),
    );
  });

  it("take nothing past an allow-list to the host's resolver", () =>
    fc.assert(
      fc.asyncProperty(fc.uint8Array({ maxLength: 40 }), async (rest) => {
        const asked = [];
        const server = new NameServer({
          upstream: { ask: async (query) => void asked.push(query) },
          linkAt: () => ({ allow: { names: ["a"], ranges: [] } }),
          refused: () => {},
        });
        const question = Buffer.from("000100000001000000000000" + "01610000010001", "hex");
        for (const query of [Buffer.concat([question.subarray(0, 12), rest]), Buffer.concat([question, rest])]) {
          await server.answer(query, 1, "udp").catch(() => {});
        }
        expect(asked.map((query) => query.subarray(12))).toEqual([question.subarray(12)]);
      }),
    ));
});

describe("addresses", () => {
  it("come from a subnet that no route touches", () => {
    const route = fc.tuple(
      fc.constantFrom("10.11.0.0", "10.11.70.0", "10.192.0.0", "172.30.0.0", "192.168.0.0"),
      fc.integer({ min: 8, max: 32 }),
    );
    fc.assert(
      fc.property(fc.array(route), (routes) => {
        const routed = routes.map((parts) => parseCidr(parts.join("/")));
        const chosen = chooseSubnet([...routed, parseCidr("0.0.0.0/1")], undefined, parseCidr("10.11.64.0/18"));
        return !routed.some((block) => overlaps(block, chosen));
      }),
    );
    expect(formatCidr(chooseSubnet([parseCidr("10.0.0.0/8")], parseCidr("10.9.0.0/20")))).toBe("10.9.0.0/20");
    expect(() => chooseSubnet([parseCidr("10.9.1.0/24")], parseCidr("10.9.0.0/20"))).toThrow(
      /already routes 10.9.1.0\/24/,
    );
  });

  it("are dealt out in a ring", () => {
    const seen = new Set();
    for (let slot = slotAfter(0, { bits: 22 }); !seen.has(slot); slot = slotAfter(slot, { bits: 22 })) seen.add(slot);
    expect([seen.size, [...seen].every((slot) => isSlot(slot, { bits: 22 }))]).toEqual([508, true]);
  });
});

describe("the sleep policy", () => {
  const seconds = fc.integer({ min: 0, max: 5 });
  const ms = fc.integer({ min: 0, max: 6000 });
  const standing = fc.record({
    policy: fc.record({
      sleepAfterSec: seconds,
      warmAfterSec: seconds,
      minRunningSec: seconds,
      minWarmSec: seconds,
      pinned: fc.boolean(),
    }),
    status: fc.constantFrom("pending", "running", "running", "warm", "asleep", "paused", "error"),
    idleMs: ms,
    dwellMs: ms,
  });
  const minimumMs = ({ policy, status }) => 1000 * (status === "warm" ? policy.minWarmSec : policy.minRunningSec);

  it("only goes deeper, never early, and gets there in the end", () => {
    fc.assert(
      fc.property(standing, (now) => {
        const { policy, status } = now;
        const rest = dueRest(now);
        if (rest) {
          expect(`${status} ${rest}`).toMatch(/^(running warm|running asleep|warm asleep)$/);
          expect(now.idleMs).toBeGreaterThanOrEqual(
            1000 * ((rest === "warm" ? policy.warmAfterSec : policy.sleepAfterSec) || Number.NaN),
          );
          expect(now.dwellMs).toBeGreaterThanOrEqual(minimumMs(now));
        }
        const sleeps = !policy.pinned && policy.sleepAfterSec > 0 && ["running", "warm"].includes(status);
        expect(dueRest({ ...now, idleMs: 1e6, dwellMs: 1e6 }) === "asleep").toBe(sleeps);
      }),
      { numRuns: 2000 },
    );
    expect(() => changePolicy(NEVER_SLEEP, { sleepAfterSec: 5, warmAfterSec: 9 })).toThrow(/make the first shorter/);
  });

  it("gives way by idle time, among those that have dwelt long enough if there are any", () => {
    const of = (idleMs, more) => ({
      policy: { ...NEVER_SLEEP, sleepAfterSec: 99, ...more },
      status: "running",
      idleMs,
      dwellMs: 0,
    });
    const [pinned, fresh, old, young, busy] = [
      of(9e3, { pinned: true }),
      of(8e3, { minRunningSec: 9 }),
      of(7e3),
      of(6e3),
      of(0),
    ];
    expect(firstToGiveWay([busy, young, pinned, fresh, old])).toBe(old);
    expect(firstToGiveWay([busy, pinned, fresh])).toBe(fresh);
    expect(firstToGiveWay([busy, pinned])).toBeUndefined();
  });

  it.each([
    ["a blip of CPU", [[0.15, 0, 0]], false],
    ["steady CPU", Array(5).fill([0.06, 0, 0]), true],
    ["a heartbeat", [[0, 2000, 0]], false],
    ["a download", [[0, 9000, 0]], true],
    ["one packet from outside", [[0, 40, 1]], true],
  ])("takes %s for work: %j, %s", (_, samples, busy) => {
    const load = new Load();
    let touched = false;
    load.touch = () => {
      touched = true;
    };
    for (const [cores, bytes, visits] of samples) load.sample(cores, { bytes, visits });
    expect(touched).toBe(busy);
  });
});
