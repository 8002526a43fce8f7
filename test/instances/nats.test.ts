import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { hostname, totalmem } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { until } from "../../src/wire/deadline.js";
import { TestAgent } from "../support/agent.js";
import { Declarations, ECHO_SERVER, untilState } from "../support/instances.js";
import { TestBroker } from "../support/nats.js";
import { HANG_UP, RCON_PASSWORD, sourceRconServer, webRconServer } from "../support/rcon-servers.js";
import { fakeSteamCmd } from "../support/steamcmd.js";

const TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
const NUMBER = expect.any(Number);
const failure = (pattern) => ({ status: "error", message: expect.stringMatching(pattern) });

const agent = new TestAgent();
const broker = new TestBroker(agent.root, 7340);
const steam = fakeSteamCmd(agent.root);
const declarations = new Declarations(agent, {
  agent: { ...broker.agentSettings, heartbeat_seconds: 1 },
  games: { steamcmd: steam.program, oxide: join(agent.root, "oxide.zip") },
  probe: [
    { name: "broker", host: "127.0.0.1", port: 7340 },
    { name: "closed", host: "127.0.0.1", port: 7341 },
  ],
});

function untilConnected() {
  const before = broker.on("host.heartbeat").length;
  return until({ ms: 30_000, waitingFor: "a heartbeat" }, () => broker.on("host.heartbeat").length > before);
}

beforeAll(async () => {
  declarations.write("main", { game: "demo", label: "Main", script: ECHO_SERVER, restart: "never" });
  declarations.write("bare", { game: "conan" });
  // It starts with no broker there.
  await agent.start();
  await broker.start();
  await untilConnected();
});
afterAll(async () => {
  await broker.stop().finally(() => agent.dispose());
});

it("sends heartbeats of what it has measured, and answers for the host", async () => {
  const { report } = await broker.ask("host.cmd", {
    func: "probe",
    host: "192.0.2.1",
    targets: [{ host: "192.0.2.1", port: 1 }],
  });
  expect(report).toEqual({
    timestamp: TIME,
    results: [
      { name: "broker", host: "127.0.0.1", port: 7340, ok: true, latency_ms: NUMBER },
      { name: "closed", host: "127.0.0.1", port: 7341, ok: false, error: "ECONNREFUSED" },
    ],
  });
  const { version, commit } = await agent.hostler.info();
  const expected = {
    schema: 2,
    timestamp: TIME,
    agent: { version, commit, os: "linux", arch: "x86_64", uptime_seconds: NUMBER },
    host: {
      hostname: hostname(),
      ...{ cpu_percent: NUMBER, cpu_cores: NUMBER, mem_used_mb: NUMBER, uptime_seconds: NUMBER },
      mem_total_mb: Math.floor(totalmem() / 2 ** 20),
      disks: expect.arrayContaining([{ mount: "/", total_mb: NUMBER, free_mb: NUMBER }]),
    },
    instances: [
      { id: "main", game: "demo", label: "Main", state: "stopped", uptime_seconds: 0, root_disk_free_mb: NUMBER },
      { id: "bare", game: "conan", state: "configured", uptime_seconds: 0, root_disk_free_mb: NUMBER },
    ],
    probe: report,
  };
  expect(await broker.ask("host.cmd", { func: "sysinfo" })).toEqual({ status: "success", snapshot: expected });
  await expect.poll(() => broker.on("host.heartbeat").at(-1)).toEqual(expected);
  expect(await broker.ask("host.cmd", { func: "ping" })).toEqual({
    status: "success",
    version,
    commit,
    uptime_seconds: NUMBER,
  });
  expect(await broker.ask("host.cmd", { func: "constructor" })).toEqual(failure(/supported: ping, probe, sysinfo/));
  for (const bad of ["", "{", "null", "[]", '{"func":1}', "[".repeat(99_999)])
    expect(await broker.ask("host.cmd", bad)).toEqual(failure(/request/));
});

it("controls an instance, and tells of its state and its console", async () => {
  const ask = (func, more) => broker.ask("main.cmd", { func, ...more });
  expect(await ask("start")).toMatchObject({ status: "success", state: "running" });
  expect(await ask("start")).toEqual(failure(/already running/));
  expect(await ask("status")).toMatchObject({ status: "success", state: "running", uptime_seconds: NUMBER });
  expect(await ask("rcon", { command: "x" })).toEqual(failure(/has no rcon/));
  expect(await ask("fly")).toEqual(failure(/supported: start, stop, restart, status, rcon/));
  expect(await broker.ask("bare.cmd", { func: "start" })).toEqual(failure(/unmanaged/));
  expect(await broker.ask("nobody.cmd", { func: "status" })).toEqual(failure(/no instance "nobody"/));
  await expect
    .poll(() => broker.on("main.console"))
    .toContainEqual({ timestamp: TIME, instance_id: "main", line: expect.stringMatching(/^ready as/) });

  expect(await ask("restart")).toMatchObject({ state: "running" });
  await ask("console", { command: "exit 5" });
  await expect
    .poll(() => broker.on("main.status").at(-1))
    .toMatchObject({ timestamp: TIME, instance_id: "main", event: { state: "crashed", exit_code: 5 } });
  expect(await ask("stop")).toMatchObject({ status: "success", state: "stopped", uptime_seconds: 0 });
  const states = broker.on("main.status").map(({ event }) => event.state);
  expect(states.join(" ")).toBe("starting running stopping stopped starting running crashed stopped");
});

it.each([
  ["conan", "shutdown", (answer) => sourceRconServer({ dialect: "conan", answer })],
  ["rust", "quit", (answer) => webRconServer({ answer })],
])("speaks %s's RCON, and stops it with %s", async (game, last, serve) => {
  const server = await serve((command) => {
    if (command !== last) return `ran ${command}`;
    writeFileSync(join(declarations.root(game), "die"), "");
    return HANG_UP;
  });
  onTestFinished(() => server.close());
  const rcon = { port: server.settings.port, password: RCON_PASSWORD };
  const script = "trap 'exit 9' INT; until [ -e die ]; do sleep 0.05; done";
  const instance = await declarations.started(game, { game, script, rcon, ready: {} });
  expect(await broker.ask(`${game}.cmd`, { func: "rcon", command: "say hi" })).toEqual({
    status: "success",
    output: "ran say hi",
  });
  expect((await agent.cli(["rcon", game, "status", "-v"])).stdout).toBe("ran status -v\n");
  expect(await instance.stop()).toMatchObject({ exitCode: 0 });

  // With nothing on the port, the signal is next.
  await server.close();
  await instance.files.remove("die");
  await instance.start();
  await expect.poll(() => declarations.pids(game).length).toBe(2);
  expect(await instance.stop()).toMatchObject({ exitCode: 9 });
  expect(agent.log + (await instance.logs())).not.toContain(RCON_PASSWORD);
});

it("updates by SteamCMD with live lines, puts Oxide back, and lets a stop end an update that hangs", async () => {
  const dll = "RustDedicated_Data/Managed/Assembly-CSharp.dll";
  const staging = join(agent.root, "oxide");
  mkdirSync(join(staging, "RustDedicated_Data/Managed"), { recursive: true });
  for (const name of [dll, "RustDedicated_Data/Managed/Oxide.Rust.dll"]) writeFileSync(join(staging, name), "oxide");
  execFileSync("zip", ["-qr", "../oxide.zip", "."], { cwd: staging });
  const instance = await declarations.started("modded", {
    game: "rust",
    script: ECHO_SERVER,
    ready: {},
    stop: { console: "quit" },
  });
  expect(await broker.ask("modded.cmd", { func: "oxide_install" })).toMatchObject({
    status: "success",
    state: "running",
  });
  expect(await broker.ask("bare.cmd", { func: "oxide_install" })).toEqual(failure(/only for .*rust/));

  steam.play(`progress; printf stock > "$root/${dll}"; installed`);
  expect(await broker.ask("modded.cmd", { func: "steam_update" })).toEqual({
    status: "success",
    message: "Success! App '258550' fully installed.",
  });
  expect(broker.on("modded.steam_status")).toContainEqual({
    timestamp: TIME,
    instance_id: "modded",
    line: expect.stringContaining("progress: 12.34"),
  });
  expect([await instance.files.readText(dll), (await instance.refresh()).state]).toEqual(["oxide", "running"]);

  steam.play("0x202");
  expect(await agent.cli(["steam-update", "modded"])).toMatchObject({
    code: 125,
    stderr: expect.stringMatching(/0x202[\s\S]*disk/i),
  });
  await untilState(instance, "running");

  steam.play("hang");
  const hanging = broker.ask("modded.cmd", { func: "steam_update" });
  await expect.poll(() => broker.on("modded.steam_status").at(-1).line).toMatch(/^worker/);
  expect(await broker.ask("modded.cmd", { func: "steam_update" })).toEqual(failure(/being updated already/));
  expect(await broker.ask("modded.cmd", { func: "stop" })).toMatchObject({ state: "stopped" });
  expect(await hanging).toEqual(failure(/a stop came/));
  expect((await instance.refresh()).state).toBe("stopped");

  await instance.start();
  const runs = steam.runs().length;
  instance.steamUpdate().catch(() => {});
  await expect.poll(() => steam.runs().length).toBe(runs + 1);
  await agent.restart();
  await untilConnected();
  expect(await instance.refresh()).toMatchObject({ state: "stopped", detail: expect.stringContaining("cut short") });
});

it("manages files in the jail, and says when a reply is too large for the broker", async () => {
  const ask = (request) => broker.ask("bare.files.cmd", request);
  const content = "0123456789abcdef".repeat((5 << 20) / 16);
  writeFileSync(join(declarations.root("bare"), "big.log"), content);
  expect(await ask({ op: "write", path: "cfg/a.ini", content: "x=1" })).toMatchObject({ status: "success" });
  expect(readFileSync(join(declarations.root("bare"), "cfg/a.ini"), "utf8")).toBe("x=1");
  expect(await ask({ op: "list", path: "cfg" })).toMatchObject({
    status: "success",
    data: { entries: [{ name: "a.ini", size: 3 }] },
  });
  expect(await ask({ op: "read", path: "../../home/hostler.toml" })).toEqual(failure(/./));
  expect(await ask({ op: "read", path: "big.log" })).toEqual(failure(/max_payload of 1 MiB/));
  expect(broker.log).not.toMatch(/violation/i);

  // It comes back after any time away, and after being refused.
  await broker.stop();
  await broker.start({ password: "changed" });
  await expect.poll(() => broker.log.match(/authentication error/g)?.length).toBeGreaterThan(2);
  await broker.stop();
  await broker.start({ maxPayload: "8MB" });
  await untilConnected();
  expect((await ask({ op: "read", path: "big.log" })).data.content === content).toBe(true);
  expect(agent.log).not.toContain(broker.agentSettings.nats_password);
});

it("says that it is going offline, and leaves even if the broker has hung", async () => {
  await agent.restart("SIGTERM");
  expect(broker.on("host.going_offline")).toEqual([{}]);
  await untilConnected();
  broker.server.kill("SIGSTOP");
  await agent.kill("SIGTERM").finally(() => broker.server.kill("SIGCONT"));
  expect(agent.process.exitCode).toBe(0);
});
