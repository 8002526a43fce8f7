// What one guest can cost the agent's thread and memory, at the place where that is decided.
import { Duplex } from "node:stream";
import { expect, it, vi } from "vitest";
import { Guest } from "../../src/channel/guest.js";
import { RelayClient } from "../../src/channel/relay-client.js";
import { limits, MiB } from "../../src/wire/limits.js";
import { message, StandInGuest, times } from "./stand-in-guest.js";

const turn = () => new Promise(setImmediate);
const smallest = (id) => message(id, "core.fs.data", { data: Uint8Array.of(1) });

async function withStream() {
  const ends = await StandInGuest.inMemory();
  return { ...ends, stream: ends.channel.request("hostler.thaw", {}) };
}

it("lets other work in during a flood, and loses none of it to a hang-up", async () => {
  const { guest, stream } = await withStream();
  let read = 0;
  const reading = (async () => {
    while ((await stream.next()).type === "core.fs.data") read++;
  })();
  guest.link.write(Buffer.concat([times(20_000, smallest(stream.id)), message(stream.id, "core.fs.response")]));
  await turn();
  expect(read).toBeLessThan(20_000);
  guest.link.end();
  await reading;
  expect(read).toBe(20_000);
});

it("keeps a whole window of the smallest frames for a slow reader, but not many more", async () => {
  const { guest, stream } = await withStream();
  const window = Math.ceil(limits.streamWindowBytes / smallest(stream.id).length);
  guest.link.write(times(1.5 * window, smallest(stream.id)));
  await expect.poll(() => guest.cancelled.has(stream.id)).toBe(true);
  let read = 0;
  const reading = async () => {
    for (;;) await stream.next().then(() => read++);
  };
  await expect(reading()).rejects.toThrow("more than its credit");
  expect(read).toBeGreaterThan(window);
});

it("keeps nothing but its own frame for data that waits", async () => {
  const { guest, stream } = await withStream();
  guest.send(stream.id, "core.fs.data", { data: new Uint8Array(300) });
  expect((await stream.next()).payload.data.buffer.byteLength).toBeLessThan(400);
});

it.each([
  ["gives credit for data", (id) => message(id, "hostler.credit", { bytes: 2 * MiB })],
  ["asks for answers", () => message(0, "hostler.host.request")],
])("stops listening to a guest that %s which it does not read, until it does", async (_name, say) => {
  const { guest, channel, stream, near } = await withStream();
  channel.answer = async () => Buffer.alloc(limits.lifecycleFrameBytes);
  guest.link.pause();
  const sending = stream.sendData("core.fs.data", Buffer.alloc(32 * MiB));
  for (let round = 0; round < 100; round++) await turn().then(() => guest.link.write(say(stream.id)));
  expect(near.writableLength).toBeLessThan(12 * MiB);
  guest.on["core.fs.data"] = (id) => guest.send(id, "hostler.credit", { bytes: MiB });
  guest.link.resume();
  guest.send(stream.id, "hostler.credit", { bytes: MiB });
  expect(await sending).toBe(true);
});

it("counts a relay client's backlog in memory, and not only in bytes", async () => {
  const { channel } = await StandInGuest.inMemory();
  const socket = new Duplex({ read() {}, write() {} });
  const occupy = vi.spyOn(channel, "occupy");
  new RelayClient(socket, channel, {});
  const [[occupant]] = occupy.mock.calls;
  const frame = { id: 1, flags: 0, raw: message(1, "core.tcp.eof") };
  for (let sent = 0; sent < 300_000; sent++) occupant.receive(frame, { type: "core.tcp.eof" });
  expect(socket.destroyed).toBe(true);
});

it.each([
  ["core.fs.response", (said) => ({ ok: false, error: said }), (guest) => guest.files().stat("/")],
  [
    "core.exec.failed",
    (said) => ({ kind: "other", message: said }),
    (guest) => guest.commands.start({ cmd: "a", args: [] }),
  ],
  ["core.error", (said) => ({ kind: "other", message: said }), (guest) => guest.flush()],
  ["hostler.reply", (said) => ({ error: said }), (guest) => guest.flush()],
])("cuts the words of %s, which may end up in the log", async (type, payload, call) => {
  const { guest, channel } = await StandInGuest.inMemory();
  guest.on.request = (id) => guest.send(id, type, payload("x".repeat(MiB)));
  await expect(call(new Guest(channel))).rejects.toThrow(/^[^x]*x{5000}$/);
});
