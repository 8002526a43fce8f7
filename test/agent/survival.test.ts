import { readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { listenUnix } from "../../src/linux/socket-path.js";
import { ownAgent, reader, sleep, text } from "../support/agent.js";
import { envelope, frame, RawClient } from "../support/raw-client.js";

it.each(["SIGKILL", "SIGTERM"])("keeps sandboxes, processes and terminals through %s", async (signal) => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 2" });
  const sandbox = await agent.sandbox({ name: "keeper", env: { KEPT: "yes" } });
  await sandbox.start("i=0; while :; do echo $((i += 1)); sleep 0.02; done", { tag: "counter" });
  await sandbox.start("sleep 900", { tag: "timed", timeoutMs: 1000 });
  const shell = await sandbox.spawn(["sh"], { terminal: true, tag: "shell" });
  await shell.write("SECRET=42; echo be''fore\n");
  await reader(shell)(/before/);

  await agent.kill(signal);
  await sleep(1200);
  await agent.start();

  expect((await agent.hostler.get("keeper")).info.status).toBe("running");
  expect((await sandbox.exec("echo $KEPT")).stdout).toBe("yes\n");
  const numbers = (await text(await sandbox.attach("counter", { follow: false }))).trim().split("\n").map(Number);
  expect(numbers.length).toBeGreaterThan(5);
  expect(numbers).toEqual(numbers.map((_, index) => index + 1));
  expect((await (await sandbox.attach("timed")).wait()).cause).toBe("timeout");
  const again = await sandbox.attach("shell");
  await again.write("echo after-$SECRET\n");
  await reader(again)(/before[\s\S]*after-42/);
  expect((await (await RawClient.relay(agent, sandbox)).sh("echo relayed")).stdout).toBe("relayed\n");
  // The old pool has gone.
  await expect.poll(() => agent.machines().length).toBe(1);
});

it("leaves every sandbox whole or gone, wherever in a create or a destroy it is killed", async () => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 1" });
  await (await agent.hostler.create()).destroy();
  const acknowledged = new Set();
  for (let delay = 5; delay < 400; delay = Math.ceil(delay * 1.6)) {
    const [victim] = await agent.hostler.list();
    acknowledged.delete(victim?.id);
    const creates = [1, 2].map(async () => acknowledged.add((await agent.hostler.create()).id));
    const calls = Promise.allSettled([...creates, victim?.destroy()]);
    await sleep(delay);
    await agent.kill();
    await calls;
    await agent.start();

    const sandboxes = await agent.hostler.list();
    expect(sandboxes.map(({ id }) => id)).toEqual(expect.arrayContaining([...acknowledged]));
    for (const sandbox of sandboxes) expect((await sandbox.exec("hostname")).stdout).toBe(`${sandbox.id}\n`);
    await expect.poll(() => agent.machines().length).toBe(sandboxes.length);
  }
});

it.each(["up", "down"])("reports a guest that died while the agent was %s, and can start it again", async (state) => {
  const agent = await ownAgent();
  const sandbox = await agent.sandbox();
  await sandbox.files.write("/kept", "still here");
  const waiting = sandbox.exec("sleep 900").catch(({ code }) => code);
  await expect.poll(async () => (await sandbox.processes()).length).toBe(1);
  if (state === "down") await agent.kill();
  process.kill(agent.machineOf(sandbox.id).init.pid, "SIGKILL");
  if (state === "down") await agent.start();

  expect(await waiting).toBe(state === "up" ? "sandbox_not_running" : "agent_unreachable");
  await expect.poll(() => sandbox.refresh()).toMatchObject({ status: "error", detail: "its guest agent was killed" });
  await expect(sandbox.exec("true")).rejects.toThrow(/has stopped \(its guest agent was killed\); run "hostler resume/);
  await sandbox.resume();
  expect((await sandbox.exec("cat /kept")).stdout).toBe("still here");
});

it("destroys a sandbox that is starting, stuck or has lost its files", async () => {
  const agent = await ownAgent();
  const starting = agent.hostler.create({ id: "starting" }).catch(({ code }) => code);
  await expect.poll(async () => (await agent.hostler.list()).length, { interval: 1 }).toBe(1);
  await agent.wrenn.destroySandbox({ sandboxId: "starting" });
  await starting;

  const stuck = await agent.sandbox();
  const { init } = agent.machineOf(stuck.id);
  process.kill(init.pid, "SIGSTOP");
  const hanging = [stuck.exec("true"), agent.wrenn.resumeSandbox({ sandboxId: stuck.id, defaultUser: "user" })];
  const calls = Promise.all(hanging.map((call) => call.catch(({ message }) => /destroyed/.test(message))));
  await agent.untilChanging(stuck.id, "resume");
  await stuck.destroy();
  expect([await calls, isAlive(init)]).toEqual([[true, true], false]);

  const bare = await agent.sandbox();
  rmSync(join(agent.machineOf(bare.id).path, "disk.ext4"));
  await agent.restart();
  await bare.destroy();
  expect(await agent.hostler.list()).toEqual([]);
});

it("does not run a sandbox as root when it cannot be given its user again", async () => {
  const agent = await ownAgent();
  const sandbox = await agent.sandbox({ user: "user" });
  await sandbox.exec("sed -i /^user:/d /etc/passwd", { user: "root" });
  process.kill(agent.machineOf(sandbox.id).init.pid, "SIGKILL");
  await expect.poll(async () => (await sandbox.refresh()).status).toBe("error");
  await expect(sandbox.resume()).rejects.toThrow(/user "user"/);
  await expect(sandbox.exec("true")).rejects.toMatchObject({ code: "sandbox_not_running" });
  await agent.wrenn.resumeSandbox({ sandboxId: sandbox.id, defaultUser: "1000" });
  expect((await sandbox.exec("id -u")).stdout).toBe("1000\n");
});

it("fails a create whose environment cannot be sent", async () => {
  const agent = await ownAgent();
  await expect(agent.hostler.create({ env: { HUGE: "x".repeat(5 << 20) } })).rejects.toMatchObject({
    code: "limit_exceeded",
  });
  expect(agent.leftovers()).toEqual([]);
});

it("rolls back a create whose caller has gone", async () => {
  const agent = await ownAgent();
  const leave = new AbortController();
  const creating = agent.hostler.create({ signal: leave.signal }).catch(({ code }) => code);
  await expect.poll(async () => (await agent.hostler.list()).length, { interval: 1 }).toBe(1);
  leave.abort();
  expect(await creating).toBe("cancelled");
  await expect.poll(() => agent.leftovers()).toEqual([]);
});

it.each([
  [
    "floods past its credit",
    (id) => Buffer.concat(Array(40).fill(frame(id, 0, envelope("core.exec.stdout", { data: Buffer.alloc(1 << 20) })))),
  ],
  [
    "sends a million bad items",
    (id) => frame(id, 0, envelope("hostler.reply", { processes: Array(900_000).fill(null) })),
  ],
  ["announces a huge frame", () => Buffer.alloc(9, 0xff)],
  ["talks nonsense", (id) => frame(id, 0, Buffer.from("nonsense"))],
])("lets only that sandbox suffer when a guest %s", async (_, reply) => {
  const agent = await ownAgent();
  const [hostile, neighbour] = [await agent.sandbox(), await agent.sandbox()];
  await agent.kill("SIGTERM");
  const server = createServer((socket) => {
    const guest = new RawClient(socket, false);
    const ready = { boot_time_ns: 1, init_time_ns: 1, ready_time_ns: 1, hostler: { features: [], claimed: true } };
    guest.send(0, "core.ready", ready);
    socket.on("data", () => {
      const request = guest.received.splice(0).find(({ flags }) => flags === 2);
      if (request)
        socket.write(
          Buffer.concat([frame(request.id, 0, envelope("core.exec.started", { pid: 2 })), reply(request.id)]),
        );
    });
  });
  onTestFinished(await listenUnix(server, join(agent.machineOf(hostile.id).path, "guest.sock")));
  await agent.start();

  const output = hostile.spawn("true").then(async (process) => sleep(1000).then(() => text(process)));
  await expect(output).rejects.toMatchObject({ code: "sandbox_unresponsive" });
  expect((await neighbour.exec("echo fine")).stdout).toBe("fine\n");
});

it("allows one agent for each home, by a lock that a crash frees", async () => {
  const agent = await ownAgent();
  const second = await agent.cli(["agent"]);
  expect(second).toMatchObject({
    code: 125,
    stderr: expect.stringContaining(`(pid ${agent.process.pid}) is already running`),
  });
  await agent.restart();
  expect(readFileSync(join(agent.home, "agent.lock"), "utf8")).toBe(`${agent.process.pid}\n`);
  for (const line of agent.log.trim().split("\n"))
    expect(JSON.parse(line)).toMatchObject({ level: "info", time: expect.any(String) });
});

it("refuses work beyond its capacity, also when creates race", async () => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 0\nmax_count = 2" });
  const results = await Promise.allSettled([1, 2, 3, 4].map(() => agent.hostler.create()));
  const refusal = { code: "capacity_unavailable", retryable: true, message: expect.stringContaining("max_count") };
  expect(results.flatMap(({ reason }) => reason ?? [])).toMatchObject([refusal, refusal]);
});
