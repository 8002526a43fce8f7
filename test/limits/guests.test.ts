// A real agent under a memory cap, and a guest that has gone bad. After each test, another sandbox must still work.
import { encode } from "cborg";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { deferred } from "../../src/wire/deadline.js";
import { MiB } from "../../src/wire/limits.js";
import { ENTRY } from "../fuzz/samples.js";
import { all } from "../support/agent.js";
import { frame } from "../support/raw-client.js";
import { cappedAgent } from "./capped-agent.js";
import { message, StandInGuest, times } from "./stand-in-guest.js";

const agent = cappedAgent();
const NOBODY = 12_345;
const refusal = (code, pattern) => ({ code, message: expect.stringMatching(pattern) });
const output = (id, bytes) => message(id, "core.exec.stdout", { data: new Uint8Array(bytes) });
const withPayload = (t, ...bytes) => frame(NOBODY, 0, encode({ v: 5, t, p: Uint8Array.from(bytes) }));

describe("a guest that keeps to the framing", () => {
  let [sandbox, guest] = [];
  beforeAll(async () => {
    ({ sandbox, guest } = await StandInGuest.inside(agent));
  });
  afterAll(() => sandbox.destroy());

  const onCommand = (then) => {
    guest.on["core.exec.request"] = (id) => {
      guest.send(id, "core.exec.started");
      then(id);
    };
  };
  const peer = { tenant_id: "t", pool_id: "p", instance_id: "i" };
  const body = Buffer.from(JSON.stringify({ QueryInstanceStatus: peer }));

  it.each([
    ["small frames for no stream", () => times(1000, output(NOBODY, 1))],
    ["messages of an unknown type", () => times(1000, message(NOBODY, "core.new", {}))],
    ["requests of its own", () => times(1000, message(0, "hostler.host.request", { request: 1, body }))],
    ["frames of a million items", () => message(NOBODY, "core.tcp.eof", { junk: Array(999_000).fill(0) })],
  ])("leaves room for others while it floods with %s", async (_name, bytes) => {
    let wanted = true;
    const flooding = guest.flood(bytes(), () => wanted);
    await agent.servesOthers();
    wanted = false;
    await flooding;
    expect(await sandbox.processes()).toHaveLength(1);
  });

  it("loses a stream on which it ignores its credit", async () => {
    const flooded = deferred();
    onCommand((id) => flooded.resolve(guest.floodStream(id, output(id, MiB))));
    const process = await sandbox.spawn("yes");
    await flooded.promise;
    await expect(all(process)).rejects.toMatchObject(refusal("sandbox_unresponsive", /more than its credit/));
  });

  it("cannot make a file without end, whatever size it gave", async () => {
    const data = (id) => guest.send(id, "core.fs.data", { data: new Uint8Array(MiB) });
    guest.on = { Read: data, "hostler.credit": data };
    const reading = agent.wrenn.readFile({ sandboxId: sandbox.id, path: "/a" });
    await expect(reading).rejects.toThrow(/over the 64 MiB limit; use ReadFileStream/);
  });

  it.each([
    ["many entries", Array(5000).fill({ path: "/a", kind: "file", size: 0, mode: 0, uid: 0, gid: 0 })],
    ["long names", [{ ...ENTRY, path: "a".repeat(3 * MiB) }]],
  ])("cannot make a listing without end, of %s", async (_name, List) => {
    const batch = message(0, "core.fs.response", { ok: true, data: { List } });
    guest.on = { ReadDir: (id) => guest.link.write(frame(id, 1, batch.subarray(9))) };
    await expect(sandbox.files.list("/")).rejects.toMatchObject(refusal("limit_exceeded", /limit of 100000 entries/));
  });

  it("holds an upload back when it gives credit for what it has not read", async () => {
    const [stop, block] = [new AbortController(), Buffer.alloc(MiB)];
    let given = 0;
    function* endless() {
      for (; ; given += block.length) yield block;
    }
    const lie = (id) => {
      guest.link.pause();
      void guest.flood(message(id, "hostler.credit", { bytes: 2 * MiB }), () => !stop.signal.aborted);
    };
    guest.on = { Write: lie };
    const writing = sandbox.files.write("/a", endless(), { signal: stop.signal }).catch((error) => error);
    await expect.poll(() => given).toBeGreaterThan(8 * MiB);
    await agent.servesOthers();
    expect(given).toBeLessThan(64 * MiB);
    stop.abort();
    expect(await writing).toMatchObject({ code: "cancelled" });
  });
});

it("can be left and destroyed when it stalls in the middle of a frame", async () => {
  const { sandbox, guest } = await StandInGuest.inside(agent);
  guest.link.write(output(NOBODY, 4 * MiB - 100).subarray(0, -1));
  const [leave, asked] = [new AbortController(), deferred()];
  guest.on = { "core.exec.request": asked.resolve };
  const left = sandbox.exec("true", { signal: leave.signal }).catch((error) => error);
  await asked.promise;
  guest.on.request = () => {};
  const waiting = [sandbox.files.stat("/"), sandbox.pause()].map((call) => call.catch((error) => error));
  await agent.untilChanging(sandbox.id, "pause");
  await agent.servesOthers();
  leave.abort();
  expect(await left).toMatchObject({ code: "cancelled" });
  await sandbox.destroy();
  expect(await Promise.all(waiting)).toMatchObject([{ name: "HostlerError" }, { name: "HostlerError" }]);
});

it.each([
  ["a frame of 4 GiB", Buffer.alloc(9, 0xff), /from 5 bytes to 4 MiB, not 4294967295/],
  ["bytes that run past their frame", withPayload("core.tcp.eof", 0x5a, 255, 255, 255, 255), /runs past the end/],
  ["nesting without end", withPayload("core.tcp.eof", ...Array(65).fill(0x81), 0), /deeper than 64/],
  ["noise", frame(1, 0, Buffer.from("HTTP/1.1 400 Bad Request")), /not valid CBOR/],
])("is stopped for %s, and its caller is told why", async (_name, bytes, why) => {
  const { sandbox, guest } = await StandInGuest.inside(agent);
  guest.on.request = () => guest.link.write(bytes);
  await expect(sandbox.exec("true")).rejects.toMatchObject(refusal("sandbox_unresponsive", why));
  await expect.poll(() => sandbox.refresh()).toMatchObject({ status: "error", detail: expect.stringMatching(why) });
  await sandbox.destroy();
});
