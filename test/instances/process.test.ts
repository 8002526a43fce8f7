import { chownSync, existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { residentBytes, scratch, sharedAgent, sleep } from "../support/agent.js";
import { Declarations, ECHO_SERVER, untilLogged, untilState } from "../support/instances.js";
import { contractCases } from "./contract.js";

const agent = sharedAgent();
const declarations = new Declarations(agent);
const count = async (instance, text) => (await instance.logs()).filter((line) => line.includes(text)).length;

contractCases("process", agent, declarations, (script) => ({ script }));

it("reports an unmanaged instance by its root, and does not start it", async () => {
  const instance = await declarations.add("bare", { game: "rust" });
  expect(instance.info).toMatchObject({ state: "configured", driver: "" });
  await expect(instance.start()).rejects.toThrow(/unmanaged/);
  rmSync(declarations.root("bare"), { recursive: true });
  expect((await instance.refresh()).state).toBe("missing_root");
});

it("runs as its user, under its limits, with nothing of the agent's environment", async () => {
  const script = `env; ${ECHO_SERVER.replace("exit*)", "hog) tail /dev/zero; exit;; exit*)")}`;
  const instance = await declarations.started("limited", {
    script,
    user: 61_235,
    memory: "32m",
    env: { MINE: 1 },
    restart: "never",
    ready: { line: "ready" },
  });
  const logs = await instance.logs();
  expect(logs).toEqual(expect.arrayContaining(["MINE=1", `ready as 61235 in ${declarations.root("limited")}`]));
  expect(logs.join()).not.toContain("HOSTLER_HOME");
  expect(readFileSync(`/proc/${declarations.pids("limited")[0]}/status`, "utf8")).toMatch(/^Gid:\s+61235/m);
  await instance.send("hog");
  await untilState(instance, "crashed");
  expect(instance.info).toMatchObject({ exitCode: 137, detail: expect.stringContaining("out of memory") });
  expect(existsSync("/dev/hostler")).toBe(false);

  declarations.write("owned", { script: ECHO_SERVER, ready: { line: "ready" } });
  chownSync(declarations.root("owned"), 61_236, 61_236);
  await untilLogged(
    await declarations.started("owned", { script: ECHO_SERVER, working_dir: "/" }),
    "ready as 61236 in /",
  );
});

it("says why a start failed, and leaves nothing running", async () => {
  const cases = [
    [{ executable: "./absent" }, /cannot run .*absent/],
    [{ script: "true", user: "no-such-user" }, /no user "no-such-user"/],
    [{ script: "true", working_dir: "gone" }, /gone does not exist/],
  ];
  for (const [table, message] of cases) {
    const instance = await declarations.add("broken", table);
    await expect(instance.start()).rejects.toThrow(message);
    expect(await instance.refresh()).toMatchObject({ state: "stopped", detail: expect.stringMatching(message) });
    expect(existsSync(join(agent.home, "keepers/broken"))).toBe(false);
  }
});

it("learns the exit code of a server that died without an agent, and never takes a reused pid for its keeper", async () => {
  const table = { script: "until [ -e die ]; do sleep 0.05; done; echo last words; exit 42", restart: "never" };
  const [died, replaced] = [await declarations.started("died", table), await declarations.started("replaced", table)];
  await agent.kill();
  writeFileSync(join(declarations.root("died"), "die"), "");
  await expect.poll(() => declarations.pids("died")).toEqual([]);
  const record = declarations.keeper("replaced");
  process.kill(record.keeper.pid, "SIGKILL");
  const innocent = { ...record.keeper, pid: process.pid };
  writeFileSync(join(agent.home, "keepers/replaced/machine.json"), JSON.stringify({ ...record, keeper: innocent }));
  await agent.start();

  await untilState(died, "crashed");
  expect(died.info.exitCode).toBe(42);
  await untilLogged(died, "last words");
  await untilState(replaced, "crashed");
  expect(replaced.info).toMatchObject({ detail: "its keeper was killed" });
  await expect.poll(() => declarations.pids("replaced")).toEqual([]);
});

it("stops by its console command, also under a later agent, and finishes a stop that a crash cut short", async () => {
  const script = ECHO_SERVER.replace("echo saved on quit;", "echo saving; sleep 1; echo saved on quit;");
  const instance = await declarations.started("polite", {
    script,
    stop: { console: "quit" },
    ready: { line: "ready" },
    ports: ["7318:7319"],
  });
  const doorman = join(agent.home, "doorways/polite.json");
  expect(existsSync(doorman)).toBe(true);
  await agent.restart();
  instance.stop().catch(() => {});
  await untilLogged(instance, "saving");
  await agent.restart();
  await untilState(instance, "stopped");
  expect(instance.info.exitCode).toBe(0);
  expect([await count(instance, "saving"), await count(instance, "saved on quit")]).toEqual([1, 1]);
  await expect.poll(() => existsSync(doorman)).toBe(false);
});

it("does not signal a server twice, and signals one whose keeper is gone", async () => {
  const script =
    "trap 'echo asked >> asked; (sleep 1; touch saved) &' TERM; echo ready; until [ -e saved ]; do sleep 0.05; done";
  const instance = await declarations.started("saver", {
    script: `exec 2>/dev/null; ${script}`,
    ready: { line: "ready" },
    restart: "never",
  });
  const restarting = instance.restart().catch(({ code }) => code);
  await expect.poll(() => existsSync(join(declarations.root("saver"), "asked"))).toBe(true);
  expect([(await instance.stop()).exitCode, await restarting]).toEqual([0, "cancelled"]);
  expect(await instance.files.readText("asked")).toBe("asked\n");

  await instance.files.remove("saved");
  await instance.start();
  await instance.ready();
  process.kill(declarations.keeper("saver").keeper.pid, "SIGKILL");
  await expect.poll(() => existsSync(join(declarations.root("saver"), "saved"))).toBe(true);
});

it("keeps a stop that comes during start-up", async () => {
  const instance = await declarations.add("slow", {
    script: "exec sleep 600",
    ready: { line: "never" },
    restart: "always",
  });
  for (const delay of [0, 20, 300]) {
    const starting = instance.start().catch(({ code }) => expect(code).toBe("cancelled"));
    await expect.poll(async () => (await instance.refresh()).state, { interval: 1 }).toBe("starting");
    await sleep(delay);
    expect((await instance.stop()).state).toBe("stopped");
    await starting;
    expect(declarations.pids("slow")).toEqual([]);
  }
  await sleep(1200);
  expect((await instance.refresh()).state).toBe("stopped");
});

it("kills the whole tree after its budget, and lets nothing wait for a stop that is stuck", async () => {
  const script = "trap '' TERM; setsid sleep 600 & echo ready; while :; do sleep 600; done";
  const table = { script, ready: { line: "ready" } };
  const stubborn = await declarations.started("stubborn", { ...table, stop: { timeout: "300ms" } });
  expect((await stubborn.stop()).detail).toMatch(/killed, as it had not ended after 0.3 s/);
  expect(declarations.pids("stubborn")).toEqual([]);

  const stuck = await declarations.started("stuck", { ...table, stop: { timeout: "1h" } });
  const waiting = stuck.stop().catch(({ code }) => code);
  await untilState(stuck, "stopping");
  await stubborn.start();
  await stuck.files.write("note", "still served");
  expect((await stuck.stop({ force: true })).state).toBe("stopped");
  expect([await waiting, declarations.pids("stuck")]).toEqual(["cancelled", []]);
});

it("waits for the server beneath a launcher, and frees the port of one whose launcher died", async () => {
  const child = `(trap 'sleep 0.3; echo saved > saved; exit' TERM; echo ready; while :; do sleep 0.05; done) &`;
  const script = `setsid busybox nc -ll -p 7301 -e true & ${child} wait`;
  const instance = await declarations.started("launched", { script, ready: { line: "ready" }, restart_delay: "10ms" });
  await instance.stop();
  expect(readFileSync(join(declarations.root("launched"), "saved"), "utf8")).toBe("saved\n");

  await instance.start();
  await instance.ready();
  const before = declarations.pids("launched");
  process.kill(declarations.keeper("launched").server.pid, "SIGKILL");
  await expect.poll(() => count(instance, "ready")).toBe(3);
  expect(declarations.pids("launched").filter((pid) => before.includes(pid))).toEqual([]);
  expect(await count(instance, "in use")).toBe(0);
});

it("backs off, gives up on a crash loop, and takes a clean exit for no crash", async () => {
  const looping = await declarations.add("looping", { script: "exit 3", restart_delay: "20ms", restart_limit: 3 });
  const clean = await declarations.add("clean", { script: "exit 0", restart_delay: "20ms" });
  await Promise.all([looping.start(), clean.start()]);
  await untilLogged(looping, "after 3 restarts in a row");
  expect((await looping.logs()).join().match(/restarting in [\d.]+/g)).toEqual(
    [0.02, 0.04, 0.08].map((wait) => `restarting in ${wait}`),
  );
  await agent.restart();
  expect([(await looping.refresh()).state, await count(looping, "started]")]).toEqual(["crashed", 4]);
  expect([await clean.refresh(), await count(clean, "started]")]).toMatchObject([{ state: "stopped", exitCode: 0 }, 1]);
});

it.each([
  ["port", { ready: { port: 7302 } }, "exec busybox nc -ll -p 7302"],
  ["log", { ready: { line: "up", log_file: "game.log" } }, "echo up >> game.log; exec sleep 600"],
  [
    "preset",
    { game: "minecraft", stop: { signal: "term" } },
    `echo 'Done (1.5s)! For help, type "help"'; exec sleep 600`,
  ],
])("is ready by its %s, and not before", async (id, table, then) => {
  const instance = await declarations.add(id, { ...table, script: `read -r; ${then}` });
  await instance.files.write("game.log", "up, in an earlier run\n");
  await instance.start();
  await sleep(200);
  expect(await instance.refresh()).toMatchObject({ state: "starting", uptimeSeconds: 0 });
  await instance.send("go");
  expect((await instance.ready()).state).toBe("running");
  await instance.stop();
});

it("keeps to its schedule", async () => {
  const schedule = [
    { cron: "* * * * * *", console: "tick" },
    { every: "2s", restart: true },
  ];
  const instance = await declarations.started("timed", { script: ECHO_SERVER, schedule });
  await untilLogged(instance, "you said tick");
  await expect.poll(() => count(instance, "ready")).toBe(2);
  expect(await count(instance, "saved on TERM")).toBe(1);

  // A restart that fails is tried again, as after a crash.
  const server = join(declarations.root("timed"), "server");
  renameSync(server, `${server}.away`);
  await untilLogged(instance, "a scheduled restart failed");
  renameSync(`${server}.away`, server);
  await untilState(instance, "running");
  await instance.stop();
});

it.each([
  ["flood", "yes 0123456789 | head -c 300M; echo", /\[hostler: dropped \d+ lines/],
  ["endless", "head -c 300M /dev/zero | tr '\\0' x; echo", /x \[hostler: the rest of this line is cut\]/],
])("bears a console %s in bounded memory and disk, and never holds the server up", async (id, script, notice) => {
  const before = residentBytes(agent.process.pid);
  const instance = await declarations.started(id, {
    script: `${script}; touch done; sleep 0.5; echo the end; exec sleep 600`,
  });
  await expect.poll(() => existsSync(join(declarations.root(id), "done"))).toBe(true);
  await untilLogged(instance, "the end");
  expect((await instance.logs({ lines: 100_000 })).join("\n")).toMatch(notice);
  expect(residentBytes(agent.process.pid) - before).toBeLessThan(100 << 20);
  expect(statSync(join(agent.home, "instances", id, "console.log")).size).toBeLessThan(5 << 20);
  await instance.stop();
});

it("reloads without touching what is unchanged, and keeps the old configuration for a bad file", async () => {
  for (const id of ["same", "relabelled", "changed", "dropped"])
    await declarations.started(id, { script: ECHO_SERVER });
  const keepers = () => ["same", "relabelled", "changed", "dropped"].map((id) => declarations.keeper(id).keeper);
  const before = keepers();
  declarations.write("relabelled", { script: ECHO_SERVER, label: "New" });
  declarations.write("changed", { executable: "./server", args: ["-new"] });
  declarations.write("added", { script: ECHO_SERVER, state: "running" });
  declarations.drop("dropped");
  expect((await agent.cli(["start", "changed"])).stderr).toMatch(/already running/);
  expect((await agent.cli(["reload"])).stdout).toMatch(
    /^added: added\nrelabelled: changed\nchanged: changed, restarting\ndropped: no longer declared/,
  );
  await untilState(await agent.hostler.instances.get("added"), "running");
  await expect.poll(() => before.map(isAlive)).toEqual([true, true, false, true]);

  declarations.write("same", { script: ECHO_SERVER, exectuable: "x" });
  expect(await agent.cli(["reload"])).toMatchObject({
    code: 125,
    stderr: expect.stringContaining('did you mean "executable"'),
  });
  agent.process.kill("SIGHUP");
  await expect.poll(() => agent.log).toContain("kept the old configuration");
  expect(await (await agent.hostler.instances.get("same")).restart()).toMatchObject({
    state: "running",
    declared: true,
  });
  declarations.write("same", { script: ECHO_SERVER });

  expect((await agent.cli(["rm", "same"])).stderr).toMatch(/take it out of hostler.toml/);
  expect((await agent.cli(["rm", "--yes", "same"])).stderr).toMatch(/still in hostler.toml.*next reload/);
  expect(await agent.cli(["rm", "dropped"])).toMatchObject({ code: 0, stderr: "" });
  expect([isAlive(before[3]), existsSync(declarations.root("dropped"))]).toEqual([false, true]);
});

it("works from the command line", async () => {
  declarations.write("cli", { script: ECHO_SERVER, game: "demo", ready: { line: "ready" } });
  expect(await agent.cli(["start", "--wait", "cli"])).toMatchObject({ code: 0, stdout: "cli\n" });
  expect((await agent.cli(["ls"])).stdout).toMatch(/^cli +demo +process +\d+s ago +running$/m);
  await agent.cli(["console", "cli", "say", "-n", "hi"]);
  const session = agent.cli(["console", "cli"], { input: null });
  session.child.stdin.write("typed\n");
  await expect.poll(session.printed).toMatch(/you said say -n hi\nyou said typed\n/);
  session.child.stdin.end();
  expect((await session).code).toBe(0);
  expect((await agent.cli(["logs", "-n", "1", "cli"])).stdout).toBe("you said typed\n");

  const folder = scratch();
  writeFileSync(join(folder, "mod.cfg"), "on");
  expect((await agent.cli(["cp", folder, "cli:mods"])).code).toBe(0);
  expect((await agent.cli(["cp", "cli:mods/mod.cfg", join(folder, "back")])).code).toBe(0);
  expect(readFileSync(join(folder, "back"), "utf8")).toBe("on");
  expect((await agent.cli(["cp", "cli:../../home/hostler.toml", join(folder, "stolen")])).code).toBe(125);
  expect((await agent.cli(["exec", "cli", "id"])).code).toBe(125);
  expect((await agent.cli(["create", "--name", "cli"])).stderr).toMatch(/an instance's id/);
  expect((await agent.cli(["rcon", "cli", "status"])).stderr).toMatch(/has no rcon/);
  expect((await agent.cli(["stop", "cli"])).stdout).toBe("cli\n");
  expect(JSON.parse((await agent.cli(["status", "--json", "cli"])).stdout)).toMatchObject([
    { state: "stopped", exitCode: 0 },
  ]);
});
