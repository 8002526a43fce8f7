import { once } from "node:events";
import { describe, expect, it } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { ownAgent, sharedAgent, sleep } from "../support/agent.js";
import { errands, hostPort, logged, served, statusOf } from "../support/served.js";
import { INTERNET, LAN, sharedWorld, WHO } from "../support/world.js";

const world = sharedWorld();
const until = (sandbox, status) => expect.poll(() => statusOf(sandbox), { timeout: 60_000 }).toBe(status);

describe("the sleep policy", () => {
  const agent = sharedAgent({ world });

  it.each(["container", "vm"])("%s: holds whatever knocks, wakes once, and serves it", async (driver) => {
    const sandbox = await served(agent, { driver, name: "box", ports: [80, "0.0.0.0::81", "82/udp"] });
    const web = async () => JSON.parse((await world.host.http(`http://127.0.0.1:${hostPort(sandbox, 80)}/`)).body).pid;
    const pid = await web();
    const { init } = agent.machineOf(sandbox.id);
    await sandbox.update({ sleepAfterSec: 1 });

    await until(sandbox, "asleep");
    expect(isAlive(init)).toBe(driver === "container");
    const crowd = [...Array.from({ length: 30 }, web), world.lan.ask(LAN.host, hostPort(sandbox, 81), "who")];
    expect(await Promise.all(crowd)).toEqual([...Array(30).fill(pid), LAN.nas]);
    await expect.poll(() => logged(agent, "sandbox.woke", sandbox)).toEqual(["a packet came for it"]);

    // One datagram, which is sent while no agent runs.
    await until(sandbox, "asleep");
    await agent.kill();
    const answer = world.host.askUdp("127.0.0.1", hostPort(sandbox, 82), "hi");
    await agent.start();
    expect(await answer).toBe("box hi");

    await until(sandbox, "asleep");
    await sandbox.pause();
    expect(await world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe("ECONNREFUSED");
    await expect(sandbox.exec("true")).rejects.toMatchObject({ code: "sandbox_not_running" });
    expect(await statusOf(sandbox)).toBe("paused");
    await sandbox.resume();
    expect(await errands(agent, sandbox, ["tcp", "example.test", WHO])).toEqual([INTERNET.host]);
    expect(await web()).toBe(pid);
  });

  it.each(["container", "vm"])("%s: goes by way of warm, and wakes for a call", async (driver) => {
    const sandbox = await agent.sandbox({ driver, network: "none", warmAfterSec: 1 });
    await until(sandbox, "warm");
    expect(isAlive(agent.machineOf(sandbox.id).init)).toBe(true);
    const guestTime = Number((await sandbox.exec("date +%s")).stdout);
    expect(Math.abs(guestTime - Date.now() / 1000)).toBeLessThan(5);

    await until(sandbox, "warm");
    await sandbox.update({ sleepAfterSec: 2, minWarmSec: 3600 });
    await sleep(2500);
    expect(logged(agent, "sandbox.asleep", sandbox)).toEqual([]);
    await sandbox.update({ minWarmSec: 0 });
    await until(sandbox, "asleep");
    await sandbox.update({ pinned: true });
    expect(sandbox.info.status).toBe("running");
  });

  it("loses no request that arrives as it is falling asleep", async () => {
    const sandbox = await served(agent, { sleepAfterSec: 1, ports: [80] });
    // The checkpoint keeps it on its way to sleep for long enough to be caught there.
    await sandbox.files.write("/etc/mvm/integrations.d/slow.json", '{"name":"slow","checkpoint_cmd":"sleep 0.2"}');
    for (const delay of [0, 200, 215]) {
      await agent.untilChanging(sandbox.id, "sleep");
      await sleep(delay);
      expect((await world.host.http(`http://127.0.0.1:${hostPort(sandbox, 80)}/`)).status).toBe(200);
    }
  });

  it("takes nothing for idle that is at work, and lets each sleep once that has ended", async () => {
    const policy = { sleepAfterSec: 1 };
    const [awaited, background, marked, computing, pinned, dwelling] = await Promise.all(
      [{}, {}, {}, {}, { pinned: true }, { minRunningSec: 600 }].map((more) =>
        agent.sandbox({ ...policy, cpus: 0.2, ...more }),
      ),
    );
    const [connected, polled] = await Promise.all([81, "82/udp"].map((port) => served(agent, { ports: [port] })));
    const quiet = await awaited.spawn("sleep 600");
    await background.start("sleep 600", { tag: "job" });
    await marked.exec("mkdir -p /run/mvm; touch /run/mvm/worker-busy");
    await computing.exec("(while :; do :; done) >/dev/null 2>&1 &");
    const connection = world.host.connect("127.0.0.1", hostPort(connected, 81));
    await once(connection, "connect");
    const udp = await world.host.udpSocket();
    const polling = setInterval(() => udp.send("?", hostPort(polled, 82), "127.0.0.1"), 300);
    await Promise.all([connected, polled].map((each) => each.update(policy)));

    const all = { awaited, background, marked, computing, pinned, dwelling, connected, polled };
    const sleeps = () => Object.values(all).map((each) => logged(agent, "sandbox.asleep", each).length);
    await Promise.all(Object.values(all).map((each) => each.exec("true")));
    const before = sleeps();
    await sleep(4500);
    expect(sleeps()).toEqual(before);

    await quiet.kill();
    await background.kill("job");
    await marked.exec("rm /run/mvm/worker-busy");
    await computing.exec("killall sh");
    await pinned.update({ pinned: false });
    await dwelling.update({ minRunningSec: 0 });
    connection.end().resume();
    clearInterval(polling);
    for (const each of Object.values(all)) await until(each, "asleep");
  });

  it("leaves a guest alone that is late to answer", async () => {
    const sandbox = await agent.sandbox({ sleepAfterSec: 1 });
    await sandbox.start("exec nc -ll -p 81", { tag: "server" });
    const { pid } = agent.machineOf(sandbox.id).init;
    process.kill(pid, "SIGSTOP");
    await expect.poll(() => agent.log).toMatch(new RegExp(`${sandbox.id}.*could not ask`));
    expect(await statusOf(sandbox)).toBe("running");
    process.kill(pid, "SIGCONT");
    await until(sandbox, "asleep");
    expect(await sandbox.processes()).toMatchObject([{ tag: "server", running: true }]);
  });

  it("stays asleep, and wakeable, when the agent is killed as it puts a VM to sleep", async () => {
    const sandbox = await agent.sandbox({ driver: "vm", ports: [81], sleepAfterSec: 1 });
    await sandbox.start("exec nc -ll -p 81 -e echo here");
    await agent.untilChanging(sandbox.id, "sleep");
    await sleep(700);
    await agent.restart();
    expect(await world.host.ask("127.0.0.1", hostPort(sandbox, 81))).toBe("here\n");
  });

  it("works from the command line", async () => {
    const args = ["create", "--image", "minimal", "--sleep-after", "1s", "-p", "80", "--name", "site"];
    const { stdout, stderr } = await agent.cli([...args, "--", "httpd", "-f", "-h", "/etc"]);
    const sandbox = await agent.hostler.get(stdout.trim());
    const [, address] = /publishing (127.0.0.1:\d+)->80\/tcp/.exec(stderr);
    await until(sandbox, "asleep");
    expect((await agent.cli(["ls"])).stdout).toMatch(new RegExp(`site .* ${address}->80/tcp +asleep`));
    expect((await world.host.http(`http://${address}/hostname`)).body).toBe("site\n");
    expect((await agent.cli(["set", "site", "--pin"])).code).toBe(0);
    expect((await sandbox.refresh()).sleep).toMatchObject({ sleepAfterSec: 1, pinned: true });
    await sandbox.destroy();
    expect(await agent.cli(["run", "--net", "none", "--image", "minimal", "ls", "/sys/class/net"])).toMatchObject({
      stdout: "lo\n",
    });
    expect(await agent.cli(["run", "--net", "none", "-p", "80", "true"])).toMatchObject({ code: 125 });
  });
});

it("puts the longest idle to sleep first when memory is short", async () => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 0\n[sleep]\nmin_free_memory_mb = 2000000000" });
  const options = { network: "none", sleepAfterSec: 3600 };
  const [recent, pinned, plain, oldest] = await Promise.all(
    [options, { ...options, pinned: true }, { network: "none" }, options].map((each) => agent.sandbox(each)),
  );
  for (const sandbox of [pinned, plain, oldest, recent]) await sandbox.exec("true");
  await until(recent, "asleep");
  const order = agent.log
    .split("\n")
    .filter((line) => line.includes("short of memory"))
    .map((line) => JSON.parse(line).subject);
  expect(order.slice(0, 1)).toEqual([oldest.id]);
  expect([await statusOf(pinned), await statusOf(plain)]).toEqual(["running", "running"]);
});
