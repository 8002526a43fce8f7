import { createSocket } from "node:dgram";
import { once } from "node:events";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { queryPlayers } from "../../src/games/a2s.js";
import { parseReply } from "../../src/games/a2s-reply.js";
import { HostlerError } from "../../src/wire/errors.js";
import { failureOf, never } from "./support.js";

fc.configureGlobal({ seed: 20_261_221 });

const bytes = (...parts) =>
  Buffer.concat(parts.map((part) => Buffer.from(typeof part === "string" ? `${part}\0` : part)));
const HEAD = [255, 255, 255, 255];
const challenge = (value) => bytes(HEAD, [0x41, value, 0, 0, 0]);

function info({ name = "Café", map = "isle", all = 5, most = 20, bots = 2, keywords = "", flags = 0 } = {}) {
  const optional = [
    [0x80, [1, 2]],
    [0x10, Array(8).fill(0)],
    [0x40, bytes([1, 2], "tv")],
    [0x20, keywords],
    [0x01, Array(8).fill(7)],
  ];
  const present = optional.filter(([flag]) => flags & flag).map(([, value]) => value);
  return bytes(
    HEAD,
    [0x49, 17],
    name,
    map,
    "folder",
    "game",
    [0, 0, all, most, bots, 100, 108, 0, 1],
    "1.0",
    [flags],
    ...present,
  );
}

async function serve(answer) {
  const socket = createSocket("udp4");
  let count = 0;
  socket.on("message", (request, { port, address }) => {
    const reply = answer(request, ++count);
    if (reply) socket.send(reply, port, address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  onTestFinished(() => socket.close());
  return socket.address().port;
}

test("answers a challenge that changes, and leaves bots out", async () => {
  const wanted = bytes(HEAD, "TSource Engine Query", [2, 0, 0, 0]);
  const port = await serve((request) => (request.equals(wanted) ? info() : challenge(request.length > 25 ? 2 : 1)));
  expect(await queryPlayers(port, never)).toEqual({ name: "Café", map: "isle", players: 3, maxPlayers: 20 });
});

test("asks again after a lost datagram", async () => {
  expect((await queryPlayers(await serve((_, count) => count > 1 && info()), never)).players).toBe(3);
});

test.each([
  ["sandbox_unresponsive", (_, count) => challenge(count)],
  ["unsupported", () => bytes([254, 255, 255, 255], "part")],
  ["timeout", () => undefined],
])("fails with %s", async (code, answer) => {
  expect((await failureOf(queryPlayers(await serve(answer), never))).code).toBe(code);
});

test("can be cancelled, and knows a closed port", async () => {
  const socket = createSocket("udp4");
  await once(socket.bind(0, "127.0.0.1"), "listening");
  const { port } = socket.address();
  expect((await failureOf(queryPlayers(port, AbortSignal.abort()))).code).toBe("cancelled");
  await once(socket.close(), "close");
  expect((await failureOf(queryPlayers(port, never))).code).toBe("sandbox_not_running");
});

test("Rust's counts are found behind any optional fields", () => {
  fc.assert(
    fc.property(fc.string(), fc.nat(255), fc.nat(999), (name, flags, players) => {
      const counts = flags & 0x20 ? { players, maxPlayers: 1000 } : { players: 3, maxPlayers: 20 };
      const reply = info({ name, flags, keywords: `mp1000,tcp9,cp${players},qp0` });
      expect(parseReply(reply)).toEqual({ name, map: "isle", ...counts });
    }),
  );
});

test("a damaged reply gives counts or our own error", () => {
  fc.assert(
    fc.property(fc.nat(80), fc.uint8Array(), (length, noise) => {
      try {
        parseReply(bytes(info({ flags: 255 }).subarray(0, length), noise));
      } catch (error) {
        expect(error).toBeInstanceOf(HostlerError);
      }
    }),
  );
});
