import { once } from "node:events";
import { createServer } from "node:net";
import fc from "fast-check";
import { expect, onTestFinished } from "vitest";
import { parseReply } from "../../src/games/a2s-reply.js";
import { dialects } from "../../src/games/rcon/dialects.js";
import { encodePacket, PacketReader } from "../../src/games/rcon/packets.js";
import { openSource } from "../../src/games/rcon/source.js";
import { parseFrame } from "../../src/games/rcon/web.js";
import { slices } from "../../src/wire/bytes.js";
import { chunkSize, fuzz, mutatedBytes, mutatedJson, outcome } from "./mutate.js";

const packet = (id, type, body = "") => encodePacket({ id, type, body: Buffer.from(body) });
const LOGINS = [packet(1, 2), Buffer.concat([packet(1, 0), packet(1, 2)]), packet(-1, 2)];
const REPLIES = [
  [packet(2, 0, "players: 0")],
  [packet(0, 0, "Keep Alive"), packet(2, 0, "a"), packet(2, 0, "b"), packet(-1, 0)],
  [packet(2, 0, "é".repeat(2000)), packet(2, 0, "end"), packet(3, 0)],
].map((packets) => Buffer.concat(packets));

fuzz(
  "damaged RCON packets read the same however they are cut",
  {},
  [mutatedBytes(REPLIES), chunkSize],
  async (bytes, size) => {
    const read = (chunks) =>
      outcome(() => {
        const reader = new PacketReader(1);
        const packets = [...[...chunks].flatMap((chunk) => reader.read(chunk)), reader.unfinished()];
        return packets.map((each) => each && [each.id, each.type, each.body.toString("hex")]);
      });
    expect(await read(slices(bytes, size))).toEqual(await read([bytes]));
  },
);

/** Says the next of `script` to each thing that it hears, and hangs up after the last. */
async function scriptedServer() {
  const server = createServer((socket) => {
    const script = [...server.script];
    socket
      .on("error", () => {})
      .on("data", () => socket.writable && socket[script.length > 1 ? "write" : "end"](script.shift()));
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server;
}

fuzz(
  "an RCON command to a server that talks nonsense ends with text or an error of ours, in every dialect",
  { runs: 100, setUp: scriptedServer },
  [
    fc.constantFrom(...Object.keys(dialects)),
    fc.oneof({ arbitrary: fc.constantFrom(...LOGINS), weight: 5 }, mutatedBytes(LOGINS)),
    mutatedBytes(REPLIES),
  ],
  async (server, dialect, ...script) => {
    server.script = script;
    const settings = { kind: "source", dialect, port: server.address().port, password: "swordfish" };
    const { value, error } = await outcome(async () => {
      const { signal } = new AbortController();
      const connection = await openSource(settings, { loginMs: 30, quietMs: 5, markMs: 5 }, signal);
      return connection.run("status", signal).finally(() => connection.close());
    });
    expect(value ?? error.message).not.toContain("swordfish");
  },
);

fuzz(
  "a damaged WebRCON message is passed over, or has a number and text",
  {},
  [mutatedJson([{ Identifier: 1001, Message: "a\nb", Type: "Generic", Stacktrace: null }])],
  (bytes) =>
    expect(parseFrame(bytes) ?? { id: 0, message: "" }).toEqual({
      id: expect.any(Number),
      message: expect.any(String),
    }),
);

const INFO = "\xff\xff\xff\xffI\x11name\0map\0rust\0Rust\0\x01\x02\x05\x14\x02dl\0\x01";
const DATAGRAMS = [
  "\xff\xff\xff\xffA\x01\x02\x03\x04",
  INFO,
  `${INFO}2345\0\xf1\x01\x0212345678\x01\x02tv\0mp1000,cp300,qp0\x0012345678`,
].map((text) => Buffer.from(text, "latin1"));

fuzz(
  "a damaged A2S reply is refused, or has a challenge or counts that can be true",
  { runs: 500, setUp: () => DATAGRAMS.map(parseReply) },
  [mutatedBytes(DATAGRAMS)],
  async (_valid, datagram) => {
    const { value, error } = await outcome(() => parseReply(datagram));
    if (error) expect(error.message).toMatch(/check the instance's query port/);
    else if (value.challenge) expect(value.challenge).toEqual(datagram.subarray(5, 9));
    else expect(`${value.players} of ${value.maxPlayers}`).toMatch(/^\d{1,6} of \d{1,6}$/);
  },
);
