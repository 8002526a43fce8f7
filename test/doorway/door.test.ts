// A doorman's work, in this process and with small bounds.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { BOUNDS } from "../../src/network/doorway/bounds.js";
import { Door } from "../../src/network/doorway/door.js";
import { portsFrom, QUERY, tcpPlayer, tcpServer, udpPeer } from "./support.js";

const newPort = portsFrom(21000);

async function doorAt(ports, admission, bounds = {}) {
  const seen = { knocks: 0 };
  const door = new Door(ports, { ...BOUNDS, knockMs: 20, ...bounds }, () => seen.knocks++);
  const admit = (admission, madeWay = false) => door.adopt({ admission, madeWay });
  await admit(admission);
  onTestFinished(() => admit("refusing"));
  const fallsSilent = () =>
    expect
      .poll(async () => {
        const before = seen.knocks;
        await sleep(80);
        return seen.knocks - before;
      })
      .toBe(0);
  return { door, admit, seen, fallsSilent, connections: () => door.visitors().connections };
}

test("a splice carries much, and a reply after the client's end", async () => {
  const port = newPort("tcp");
  await tcpServer(port.guestPort);
  const { connections, seen } = await doorAt([port], "open");
  const text = "0123456789".repeat(400_000);
  const player = tcpPlayer(port.hostPort, text);
  await expect.poll(connections).toBe(1);
  player.socket.end();
  await expect.poll(() => player.fate).toBe("ended");
  expect([player.heard === text, connections(), seen.knocks]).toEqual([true, 0, 0]);
});

test("a half-closed connection is not counted, and is ended", async () => {
  const port = newPort("tcp");
  const server = await tcpServer(port.guestPort, (socket) => socket.resume());
  const { connections } = await doorAt([port], "open", { halfClosedMs: 50 });
  const player = tcpPlayer(port.hostPort);
  player.socket.end();
  await expect.poll(() => player.fate).toBe("ECONNRESET");
  expect([server.sockets.length, connections()]).toEqual([1, 0]);
});

test("a reset is passed on, and an absent server is a reset", async () => {
  const port = newPort("tcp");
  await doorAt([port], "open");
  const early = tcpPlayer(port.hostPort);
  await expect.poll(() => early.fate).toBe("ECONNRESET");
  await tcpServer(port.guestPort, (socket) => socket.once("data", () => socket.resetAndDestroy()));
  const late = tcpPlayer(port.hostPort, "hello");
  await expect.poll(() => late.fate).toBe("ECONNRESET");
});

test("held connections knock, and reach a server that listens late", async () => {
  const port = newPort("tcp");
  const { admit, seen, connections, fallsSilent } = await doorAt([port], "holding");
  const texts = ["hello", "0123456789".repeat(50_000)];
  const players = texts.map((text) => tcpPlayer(port.hostPort, text));
  await expect.poll(() => seen.knocks > 3 && connections()).toBe(2);
  await admit("open");
  await fallsSilent();
  await tcpServer(port.guestPort);
  await expect.poll(() => players.every(({ heard }, index) => heard === texts[index])).toBe(true);
});

test("a client that leaves is dropped, and so is one too many", async () => {
  const port = newPort("tcp");
  const { connections, fallsSilent } = await doorAt([port], "holding", { heldConnections: 1 });
  const first = tcpPlayer(port.hostPort, "hello");
  await expect.poll(connections).toBe(1);
  const second = tcpPlayer(port.hostPort);
  await expect.poll(() => second.fate).toBe("ECONNRESET");
  first.socket.destroy();
  await expect.poll(connections).toBe(0);
  await fallsSilent();
});

test.each(["refusal", "age"])("what is held is dropped by %s", async (way) => {
  const [tcp, udp] = [newPort("tcp"), newPort("udp")];
  const [server, sender] = [await udpPeer(udp.guestPort), await udpPeer()];
  const { admit, seen, fallsSilent } = await doorAt([tcp, udp], "holding", way === "age" ? { heldMs: 50 } : {});
  await sender.send("stale", udp.hostPort);
  await expect.poll(() => seen.knocks).toBeGreaterThan(0);
  const player = tcpPlayer(tcp.hostPort);
  await once(player.socket, "connect").catch(() => {});
  if (way === "refusal") await admit("refusing");
  await expect.poll(() => player.fate).toBe("ECONNRESET");
  await fallsSilent();
  await admit("open");
  await sender.send("fresh", udp.hostPort);
  await expect.poll(() => server.heard).toEqual(["fresh"]);
});

test.each([
  [{ heldDatagrams: 400 }, 400],
  [{ heldBytes: 40 }, 10],
])("datagrams are held within %o, and delivered in order", async (bounds, kept) => {
  const port = newPort("udp");
  const [server, player] = [await udpPeer(port.guestPort, true), await udpPeer()];
  const { admit } = await doorAt([port], "holding", bounds);
  const texts = Array.from({ length: 450 }, (_, index) => `${1000 + index}`);
  for (const text of texts) await player.send(text, port.hostPort).then(() => new Promise(setImmediate));
  await sleep(20);
  await admit("open");
  await expect.poll(() => player.heard).toEqual(texts.slice(0, kept));
  expect(new Set(server.senders).size).toBe(1);
});

test("a query is relayed when open, and is otherwise as if it never came", async () => {
  const port = newPort("udp");
  const [server, list] = [await udpPeer(port.guestPort, true), await udpPeer()];
  const { door, admit, seen } = await doorAt([port], "holding");
  await list.send(QUERY, port.hostPort);
  await sleep(50);
  await admit("open");
  await expect.poll(() => door.visitors().quietMs).toBeGreaterThan(100);
  const { quietMs } = door.visitors();
  await list.send(QUERY, port.hostPort);
  await expect.poll(() => list.heard.length).toBe(1);
  expect(door.visitors().quietMs).toBeGreaterThanOrEqual(quietMs);
  expect([seen.knocks, server.heard.length]).toEqual([0, 1]);
});

test.each([{ udpClients: 1 }, { udpQuietMs: 100 }])("a client's socket is given up at %o", async (bounds) => {
  const port = newPort("udp");
  const server = await udpPeer(port.guestPort, true);
  await doorAt([port], "open", bounds);
  for (const name of ["a", "b"]) {
    const player = await udpPeer();
    await player.send(name, port.hostPort);
    await expect.poll(() => player.heard).toEqual([name]);
  }
  await expect.poll(() => udpPeer(server.senders[0])).toBeTruthy();
});

test("the server's own ports are borrowed while holding, and each player counts once", async () => {
  const [tcp, udp] = [newPort("tcp", true), newPort("udp", true)];
  const { admit, seen, connections, fallsSilent } = await doorAt([tcp, udp], "holding");
  await (await udpPeer()).send("join", udp.hostPort);
  await expect.poll(() => seen.knocks).toBe(1);
  await fallsSilent();
  const held = tcpPlayer(tcp.hostPort, "held");
  await expect.poll(() => seen.knocks).toBeGreaterThan(1);
  await admit("holding", true);
  const [server, udpServer] = [await tcpServer(tcp.guestPort, undefined, "::"), await udpPeer(udp.guestPort)];
  await admit("open");
  const direct = tcpPlayer(tcp.hostPort, "direct");
  await expect.poll(() => [held.heard, direct.heard]).toEqual(["held", "direct"]);
  expect([connections(), udpServer.heard]).toEqual([2, []]);
  server.close();
  await expect.poll(connections).toBe(0);
});

test("a server's port is waited for, but not for ever", async () => {
  const port = newPort("tcp", true);
  const server = await tcpServer(port.guestPort);
  await expect(doorAt([port], "holding", { bindMs: 20 })).rejects.toMatchObject({ code: "conflict" });
  const { admit } = await doorAt([port], "open", { bindMs: 30_000 });
  setTimeout(server.close, 50);
  await admit("holding");
  await expect(tcpServer(port.guestPort)).rejects.toMatchObject({ code: "EADDRINUSE" });
});
