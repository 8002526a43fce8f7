import { createHash } from "node:crypto";
import { Duplex, PassThrough } from "node:stream";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { expect, it } from "vitest";
import { GuestChannel } from "../../src/channel/channel.js";
import { Guest } from "../../src/channel/guest.js";
import { changeLifetime, ENDLESS, hasExpired, renewLifetime } from "../../src/core/lifetime.js";
import { Signatures, tokenOf } from "../../src/doors/e2b/access.js";
import { partsOf } from "../../src/doors/e2b/envd/multipart.js";
import { encodeFrame } from "../../src/wire/frames.js";

const seeded = { seed: 9, numRuns: 100 };

it("reads any form that Node writes, however it is cut", async () => {
  const content = fc
    .array(fc.constantFrom("\r\n", "--", "\r\n--", "----formdata-undici-0", "é", "x"))
    .map((parts) => parts.join(""));
  const name = fc
    .array(fc.constantFrom("a", "/", " ", '"', ";", "\\", "=", "é", "\n"), { minLength: 1 })
    .map((parts) => parts.join(""));
  const property = fc.asyncProperty(
    fc.array(fc.tuple(name, content, fc.boolean()), { minLength: 1, maxLength: 4 }),
    fc.integer({ min: 1, max: 90 }),
    async (files, size) => {
      const form = new FormData();
      for (const [filename, text] of files) form.append("file", new Blob([text]), filename);
      const encoded = new Response(form);
      const whole = Buffer.from(await encoded.arrayBuffer());
      async function* chunks() {
        for (let at = 0; at < whole.length; at += size) yield whole.subarray(at, at + size);
      }
      const read = [];
      for await (const part of partsOf(encoded.headers.get("content-type"), chunks())) {
        const wanted = files[read.length][2];
        read.push([part.filename, wanted ? `${await buffer(part.content)}` : undefined]);
      }
      expect(read).toEqual(files.map(([filename, text, wanted]) => [filename, wanted ? text : undefined]));
    },
  );
  await fc.assert(property, seeded);
});

it("never brings the end of a lifetime nearer by extending it", () => {
  const seconds = fc.integer({ min: 0, max: 10_000 });
  const property = fc.property(seconds, seconds, seconds, (first, later, second) => {
    const before = changeLifetime(undefined, { seconds: first, onExpiry: "pause", autoResume: true }, 1);
    const after = changeLifetime(before, { seconds: second, extendOnly: true }, 1 + later * 1000);
    expect(after.expiresAt || Number.POSITIVE_INFINITY).toBeGreaterThanOrEqual(
      before.expiresAt || Number.POSITIVE_INFINITY,
    );
    expect(after).toMatchObject({ onExpiry: "pause", autoResume: true });
    expect(hasExpired("running", renewLifetime(after, 0, 1e9), 1e9)).toBe(false);
  });
  fc.assert(property, seeded);
  const due = (onExpiry) =>
    ["pending", "running", "asleep", "paused", "stopped", "error"].filter((status) =>
      hasExpired(status, { ...ENDLESS, onExpiry, expiresAt: 1 }),
    );
  expect([due("destroy"), due("pause")]).toEqual([
    ["running", "asleep", "error"],
    ["running", "asleep"],
  ]);
  expect(hasExpired("running", undefined)).toBe(false);
});

it("finds a signed URL's sandbox among many, within a bound", async () => {
  const all = Array.from({ length: 10_001 }, (_, index) => ({ id: `s${index}`, createdAtMs: 1n }));
  const api = { sandboxes: { get: async ({ sandbox }) => all.find(({ id }) => id === sandbox) } };
  const backend = {
    secret: () => Buffer.from("secret"),
    candidates: async (most) => all.slice(0, most),
    forSandbox: async () => api,
  };
  const signedFor = (sandbox) => {
    const hash = createHash("sha256")
      .update(`a:read::${tokenOf(backend, "access", sandbox)}`)
      .digest("base64");
    return { signature: `v1_${hash.slice(0, -1)}`, path: "a", operation: "read", user: "", expiry: null };
  };
  const signatures = new Signatures(backend);
  expect((await signatures.enter(signedFor(all[9999]))).sandbox).toBe(all[9999]);
  await expect(signatures.enter(signedFor(all[10_000]))).rejects.toThrow(/&sandbox=ID/);
  expect((await signatures.enter(signedFor(all[10_000]), "s10000")).sandbox).toBe(all[10_000]);
  const crowd = await Promise.allSettled(Array.from({ length: 17 }, () => signatures.enter(signedFor(all[200]))));
  expect(crowd.flatMap(({ reason }) => reason?.code ?? [])).toEqual(["capacity_unavailable"]);
});

it("refuses at once what a guest of an earlier release would skip", async () => {
  const readable = new PassThrough();
  const hostler = { features: ["credit", "attach", "configure", "lifecycle"] };
  readable.write(encodeFrame(0, "core.ready", { boot_time_ns: 0, init_time_ns: 0, ready_time_ns: 0, hostler }));
  const guest = new Guest(await GuestChannel.open(Duplex.from({ readable, writable: new PassThrough().resume() })));
  for (const call of [
    async () => guest.files(undefined, "user"),
    () => guest.files().watch("/", false).next(),
    () => guest.files().write("/a", [], { metadata: { a: "b" } }),
    () => guest.commands.attach({ pid: 2 }, { unread: true }).next(),
  ])
    await expect(call()).rejects.toMatchObject({
      code: "unsupported",
      message: expect.stringMatching(/too old.*make a new sandbox/),
    });
});
