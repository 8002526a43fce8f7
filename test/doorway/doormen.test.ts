// Real doormen, as an agent uses them.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { build } from "esbuild";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { isAlive, killAndWait } from "../../src/linux/processes.js";
import { recordedIds } from "../../src/network/doorway/doorman-process.js";
import { Doormen } from "../../src/network/doorway/doorways.js";
import { portsFrom, tcpPlayer, tcpServer, udpPeer } from "./support.js";

const newPort = portsFrom(22000);
const scratch = mkdtempSync(join(tmpdir(), "doorway-"));
const program = join(scratch, "main.cjs");
const log = { debug() {}, info() {}, warn() {}, error() {} };

beforeAll(async () => {
  const entryPoints = ["main", "doorways"].map((name) => `src/network/doorway/${name}.ts`);
  await build({ entryPoints, outdir: scratch, outExtension: { ".js": ".cjs" }, bundle: true, platform: "node" });
});
afterAll(() => rmSync(scratch, { recursive: true }));

function setUp(options = {}) {
  // Too long for a socket's address.
  const directory = mkdtempSync(join(scratch, "d".repeat(110)));
  const doormen = new Doormen({ directory, program, log, ...options });
  onTestFinished(async () => {
    for (const id of recordedIds(directory)) await doormen.closeLeft(id);
  });
  const open = async (id, ports, admission, knocked = () => {}) => {
    const doorway = await doormen.open(id, ports, admission, knocked);
    onTestFinished(() => doorway.close());
    return doorway;
  };
  const doorman = (id) => JSON.parse(readFileSync(join(directory, `${id}.json`), "utf8")).process;
  return { directory, doormen, open, doorman };
}

test("players and what is held outlast a killed agent", async () => {
  const { directory, open, doorman } = setUp();
  const [tcp, udp] = [newPort("tcp"), newPort("udp")];
  await Promise.all([tcpServer(tcp.guestPort), udpPeer(udp.guestPort, true)]);
  const script = `const [bundle, options, tcp, udp] = JSON.parse(process.argv[1]);
    const doormen = new (require(bundle).Doormen)(options);
    Promise.all([doormen.open("awake", [tcp], "open", () => {}), doormen.open("asleep", [udp], "holding", () => {})])
      .then(() => console.log("ready"));`;
  const given = JSON.stringify([join(scratch, "doorways.cjs"), { directory, program }, tcp, udp]);
  const agent = spawn(process.execPath, ["-e", script, given], { stdio: ["ignore", "pipe", "inherit"] });
  onTestFinished(() => void agent.kill("SIGKILL"));
  await once(agent.stdout, "data");
  const [player, waiter, first] = [tcpPlayer(tcp.hostPort, "a"), await udpPeer(), doorman("awake")];
  await expect.poll(() => player.heard).toBe("a");
  agent.kill("SIGKILL");
  await once(agent, "exit");
  player.socket.write("b");
  await waiter.send("join", udp.hostPort);
  await expect.poll(() => player.heard).toBe("ab");

  const knocked = vi.fn();
  const [awake, asleep] = [await open("awake", [tcp], "open"), await open("asleep", [udp], "holding", knocked)];
  expect([doorman("awake"), (await awake.visitors()).connections]).toEqual([first, 1]);
  await expect.poll(() => knocked).toHaveBeenCalled();
  await asleep.admit("open");
  await expect.poll(() => waiter.heard).toEqual(["join"]);
});

test("a doorman that dies is replaced, and still makes way", async () => {
  const { open, doorman } = setUp();
  const [relayed, own, knocked] = [newPort("udp"), newPort("tcp", true), vi.fn()];
  const doorway = await open("game", [relayed, own], "holding", knocked);
  await doorway.makeWay();
  await killAndWait(doorman("game"));
  const player = await udpPeer();
  await expect.poll(() => player.send("join", relayed.hostPort).then(() => knocked.mock.calls.length)).toBeTruthy();
  (await tcpServer(own.guestPort)).close();
  process.kill(doorman("game").pid, "SIGKILL");
  await doorway.admit("holding");
  await expect(tcpServer(own.guestPort)).rejects.toMatchObject({ code: "EADDRINUSE" });
});

test("other ports get another doorman, and closing leaves nothing", async () => {
  const { directory, open, doorman } = setUp();
  const [old, port] = [newPort("tcp"), newPort("tcp")];
  const stale = await open("game", [old], "refusing");
  const first = doorman("game");
  const doorway = await open("game", [port], "refusing");
  const second = doorman("game");
  await stale.close();
  expect([isAlive(first), isAlive(second)]).toEqual([false, true]);
  await doorway.close();
  expect([isAlive(second), readdirSync(directory)]).toEqual([false, []]);
  await expect(doorway.admit("open")).rejects.toMatchObject({ code: "cancelled" });
  await Promise.all([tcpServer(old.hostPort), tcpServer(port.hostPort)]);
});

test("released doormen end by closeLeft, or when their socket is removed", async () => {
  const { directory, doormen, open, doorman } = setUp();
  for (const id of ["kept", "other"]) (await open(id, [newPort("udp")], "open")).release();
  const [kept, other] = [doorman("kept"), doorman("other")];
  await doormen.closeLeft("other");
  expect([isAlive(kept), isAlive(other)]).toEqual([true, false]);
  rmSync(join(directory, "kept.sock"));
  await expect.poll(() => isAlive(kept)).toBe(false);
});

test.each(["tcp", "udp"])("a %s port in use is a conflict, and leaves nothing", async (protocol) => {
  const { directory, open } = setUp();
  const [free, taken] = [newPort("tcp"), newPort(protocol)];
  await (protocol === "tcp" ? tcpServer : udpPeer)(taken.hostPort);
  const message = expect.stringContaining(`${protocol.toUpperCase()} port 127.0.0.1:${taken.hostPort}`);
  await expect(open("game", [free, taken], "open")).rejects.toMatchObject({ code: "conflict", message });
  expect(readdirSync(directory)).toEqual([]);
  await tcpServer(free.hostPort);
});

test("a missing program and a bad id are explained", async () => {
  const { open } = setUp({ program: join(scratch, "absent.cjs") });
  await expect(open("game", [], "open")).rejects.toThrow(/doorman of game stopped.*absent\.cjs/s);
  await expect(open("a/b", [], "open")).rejects.toMatchObject({ code: "invalid_request" });
});

test("the doorman needs no native code", () => {
  expect(readFileSync(program, "utf8")).not.toContain("koffi");
});
