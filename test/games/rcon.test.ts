import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { inspect, promisify } from "node:util";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { PacketReader } from "../../src/games/rcon/packets.js";
import { openSource } from "../../src/games/rcon/source.js";
import { openWeb, parseFrame } from "../../src/games/rcon/web.js";
import { Rcon, webRconPasswordProblem } from "../../src/games/rcon.js";
import { HostlerError } from "../../src/wire/errors.js";
import { packet, RCON_PASSWORD, sourceRconServer, webRconServer } from "../support/rcon-servers.js";
import { failureOf, never } from "./support.js";

fc.configureGlobal({ seed: 20_261_221 });
const IMPATIENT = { loginMs: 10_000, quietMs: 50, markMs: 50 };

async function pair(dialect, options = {}, settings = {}) {
  const server = await (dialect === "web" ? webRconServer(options) : sourceRconServer({ dialect, ...options }));
  const rcon = new Rcon({ ...server.settings, ...settings });
  onTestFinished(() => {
    rcon.close();
    return server.close();
  });
  return { server, rcon, send: (command, signal = never) => rcon.send(command, signal) };
}

describe.each(["valve", "conan", "soulmask", "minecraft", "palworld", "ark", "factorio", "rust", "web"])(
  "%s",
  (game) => {
    test("runs commands in turn on one connection, and returns long replies whole", async () => {
      const { server, send } = await pair(game);
      const commands = ["one", "nothing", "two", "repeat 9000 é€"];
      const replies = await Promise.all(commands.map((command) => send(command)));
      expect(replies).toEqual(["ran one", "", "ran two", "é€".repeat(9000)]);
      expect(server).toMatchObject({ commands, connections: 1 });
      if (!["valve", "minecraft", "web"].includes(game)) expect(server.sentinels).toBe(0);
    });

    test("reports a wrong password without repeating it", async () => {
      const { send } = await pair(game, {}, { password: "hunter2" });
      const error = await failureOf(send("one"));
      expect(error.code).toBe("unauthenticated");
      expect(error.details).toEqual({});
      expect(inspect(error)).not.toContain("hunter2");
    });
  },
);

describe.each(["valve", "web"])("the connection to %s", (game) => {
  test("says that nothing listens", async () => {
    const { server, send } = await pair(game);
    await server.close();
    const error = await failureOf(send("one"));
    expect([error.code, error.details]).toEqual(["sandbox_not_running", {}]);
    expect(inspect(error)).not.toContain(RCON_PASSWORD);
  });

  test("is reopened after a failure, and the command is not sent again", async () => {
    const { server, send } = await pair(game);
    expect((await failureOf(send("hang up"))).details).toEqual({ sent: "true" });
    expect(await send("one")).toBe("ran one");
    expect(server.commands).toEqual(["hang up", "one"]);
  });

  test("tells a cancelled command that was written from one that was waiting", async () => {
    const { server, rcon, send } = await pair(game);
    const failures = Promise.all([failureOf(send("silence")), failureOf(send("one"))]);
    await expect.poll(() => server.commands).toEqual(["silence"]);
    rcon.close();
    const outcomes = (await failures).map(({ code, details }) => [code, details.sent]);
    expect(outcomes).toEqual([
      ["cancelled", "true"],
      ["cancelled", undefined],
    ]);
    await expect.poll(server.open).toBe(0);
  });

  test("refuses a reply without bound", async () => {
    const { send } = await pair(game, { quirks: { reply: (id, text) => [packet(id, 0, text)] } });
    expect(await failureOf(send("repeat 17000000 x"))).toMatchObject({
      code: "limit_exceeded",
      details: { sent: "true" },
    });
  });
});

test("a connection that the server closed is replaced", async () => {
  const { server, send } = await pair("valve");
  await send("one");
  await server.hangUp();
  expect(await send("two")).toBe("ran two");
});

test("an idle connection is dropped, and an unanswered command times out", async () => {
  const { server, send } = await pair("valve");
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => vi.useRealTimers());
  await send("one");
  vi.advanceTimersByTime(60_000);
  const failure = failureOf(send("silence"));
  while (server.commands.length < 2) await new Promise(setImmediate);
  vi.advanceTimersByTime(30_000);
  expect(await failure).toMatchObject({ code: "timeout", details: { sent: "true" } });
  expect(server.connections).toBe(2);
});

test("a command that is cancelled while it waits does not let the next one overtake", async () => {
  const { server, send } = await pair("valve");
  const replies = [send("one"), failureOf(send("two", AbortSignal.abort())), send("three")];
  expect(await Promise.all(replies)).toMatchObject(["ran one", { code: "cancelled" }, "ran three"]);
  expect(server).toMatchObject({ commands: ["one", "three"], connections: 1 });
});

test("what follows Valve's echo is not taken for the next reply", async () => {
  const { send } = await pair("valve");
  expect(await Promise.all([send("repeat 4096 x"), send("one")])).toEqual(["x".repeat(4096), "ran one"]);
});

test("silence ends a reply when the end mark never comes", async () => {
  await using source = await sourceRconServer({ quirks: { sentinel: () => [] } });
  await using web = await webRconServer({ marks: false });
  for (const connection of [
    await openSource(source.settings, IMPATIENT, never),
    await openWeb(web.settings, IMPATIENT, never),
  ]) {
    expect(await connection.run("repeat 5000 x", never)).toHaveLength(5000);
    connection.close();
  }
});

test("ARK's silence is taken for a wrong password", async () => {
  await using server = await sourceRconServer({ dialect: "ark", quirks: { refuse: () => [] } });
  const login = openSource({ ...server.settings, password: "other" }, { ...IMPATIENT, loginMs: 50 }, never);
  expect((await failureOf(login)).code).toBe("unauthenticated");
});

test("Conan's rate limit is an error that keeps the connection", async () => {
  const { server, send } = await pair("conan", { answer: () => "Too many commands, try again later." });
  for (const command of ["one", "two"]) expect((await failureOf(send(command))).code).toBe("capacity_unavailable");
  expect(server.connections).toBe(1);
});

test("Palworld gets a whole broadcast, and a new connection after a short packet", async () => {
  const { server, send } = await pair("palworld");
  expect(await send("Broadcast à bientôt")).toBe("ran Broadcast à_bientôt");
  expect(await send("one")).toBe("ran one");
  expect(server.connections).toBe(2);
});

test("commands that a game cannot take are not sent", async () => {
  const { server, send } = await pair("minecraft");
  expect((await failureOf(send("x".repeat(1447)))).code).toBe("limit_exceeded");
  for (const command of ["", " ", "a\0b"]) expect((await failureOf(send(command))).code).toBe("invalid_request");
  expect(server.connections).toBe(0);
  expect(await send("x".repeat(1446))).toHaveLength(1450);
});

test("Factorio's reply may be one packet of 5 MB", async () => {
  expect(await (await pair("factorio")).send("repeat 5000000 x")).toHaveLength(5_000_000);
});

test("WebRCON joins a command's frames", async () => {
  expect(await (await pair("web", { answer: () => ["a", "b", "c"] })).send("one")).toBe("a\nb\nc");
});

test("a wrong WebRCON password is not tried until the address is banned", async () => {
  const { server, send } = await pair("web", {}, { password: "other" });
  for (let tries = 0; tries < 6; tries++) expect((await failureOf(send("one"))).code).toBe("unauthenticated");
  expect(server.connections).toBe(1);
});

test("Source RCON to a WebRCON port is explained", async () => {
  expect((await failureOf((await pair("web", {}, { kind: "source" })).send("one"))).code).toBe("unsupported");
});

test("a WebRCON password is accepted only if a URL keeps it as it is", () => {
  for (const bad of ["", "password", ".", "..", "a b", "a/b", "é", "a\n", "x".repeat(65)])
    expect(webRconPasswordProblem(bad)).toBeDefined();
  expect(webRconPasswordProblem(RCON_PASSWORD)).toBeUndefined();
  fc.assert(
    fc.property(
      fc.string({ maxLength: 4 }),
      (text) => !!webRconPasswordProblem(text) || new URL(`ws://h/${text}`).pathname === `/${text}`,
    ),
  );
});

describe("parsers", () => {
  test("packets are read however the stream is cut", () => {
    const packets = fc.array(
      fc.record({ id: fc.integer(), type: fc.nat(4), body: fc.uint8Array().map((bytes) => Buffer.from(bytes)) }),
    );
    fc.assert(
      fc.property(packets, fc.integer({ min: 1, max: 60 }), (sent, step) => {
        const bytes = Buffer.concat(sent.map(({ id, type, body }) => packet(id, type, body)));
        const [reader, read] = [new PacketReader(1), []];
        for (let at = 0; at < bytes.length; at += step) read.push(...reader.read(bytes.subarray(at, at + step)));
        expect(read).toEqual(sent);
      }),
    );
  });

  test("noise gives nothing but our own error", () => {
    fc.assert(
      fc.property(fc.uint8Array({ maxLength: 64, size: "max" }), fc.oneof(fc.json(), fc.string()), (bytes, text) => {
        expect(parseFrame(Buffer.from(text))).toBeUndefined();
        try {
          new PacketReader(1).read(Buffer.from(bytes));
        } catch (error) {
          expect(error).toBeInstanceOf(HostlerError);
        }
      }),
    );
  });
});

const PYTHON = "/usr/bin/python3";
const python = (...args) => promisify(execFile)(PYTHON, ["-c", ...args]);

describe("python3-rcon", () => {
  test("agrees with the stand-in", async () => {
    // It buffers each read anew, so it would lose a login result that came together with Valve's empty packet.
    await using server = await sourceRconServer({ quirks: { login: (id) => [packet(id, 2)] } });
    const program = `
import sys
from rcon.source import Client
from rcon.exceptions import WrongPassword
with Client("127.0.0.1", int(sys.argv[1]), passwd=sys.argv[2], timeout=20) as client:
    print(client.run("one"), client.run("repeat 5000 é") == "é" * 5000)
try:
    Client("127.0.0.1", int(sys.argv[1]), passwd="other", timeout=20).connect(login=True)
except WrongPassword:
    print("refused")`;
    expect((await python(program, `${server.settings.port}`, RCON_PASSWORD)).stdout).toBe("ran one True\nrefused\n");
  });

  test("understands the client, and is understood", async () => {
    const program = `
import socket
from rcon.source.proto import LittleEndianSignedInt32 as Int, Packet, Type
listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
peer = listener.accept()[0]
file = peer.makefile("rb")
login = Packet.read(file)
good = bytes(login.type) == bytes(Type.SERVERDATA_AUTH) and login.payload == b"pw"
peer.sendall(bytes(Packet(login.id if good else Int(-1), Type.SERVERDATA_AUTH_RESPONSE, b"")))
while file.peek(1):
    asked = Packet.read(file)
    assert asked.terminator == bytes(2)
    text = asked.payload * 3000
    for at in range(0, len(text) or 1, 4096):
        peer.sendall(bytes(Packet(asked.id, Type.SERVERDATA_RESPONSE_VALUE, text[at:at + 4096])))`;
    const child = spawn(PYTHON, ["-c", program], { stdio: ["ignore", "pipe", "inherit"] });
    onTestFinished(() => child.kill());
    const port = Number(`${await once(child.stdout, "data")}`);
    const rcon = new Rcon({ kind: "source", dialect: "valve", port, password: "pw" });
    for (const command of ["€uro", "x"]) expect(await rcon.send(command, never)).toBe(command.repeat(3000));
    rcon.close();
  });
});
