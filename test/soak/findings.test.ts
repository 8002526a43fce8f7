// What the soak has found, made to happen every time.
import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { expect, it, onTestFinished } from "vitest";
import { Authority } from "../../src/core/authority/authority.js";
import { AGENT } from "../../src/core/authority/principal.js";
import { Changes } from "../../src/core/changes.js";
import { Queues } from "../../src/core/queues.js";
import { formatExt4 } from "../../src/linux/ext4.js";
import { isAlive, killAndWait } from "../../src/linux/processes.js";
import { Volumes } from "../../src/storage/volumes.js";
import { ownAgent, scratch, TestAgent } from "../support/agent.js";

it("adopts, records and routes on a disk that is full", async () => {
  const agent = new TestAgent({ seeded: false });
  const image = join(scratch(), "disk");
  writeFileSync(image, "");
  truncateSync(image, 1 << 30);
  await formatExt4(image);
  execFileSync("mount", ["-o", "loop", image, agent.home]);
  const filler = (name) => join(agent.home, `filler-${name}`);
  const fill = (name) => spawnSync("fallocate", ["-l", "1G", filler(name)]);
  // The disk goes first, so that the home can then be removed.
  onTestFinished(async () => {
    for (const name of [1, 2]) rmSync(filler(name), { force: true });
    await agent.wrenn.terminate({});
    await expect.poll(() => agent.running).toBe(false);
    execFileSync("umount", ["--lazy", agent.home]);
    await agent.dispose();
  });
  agent.configure(`[sandbox]\npool = 0\n[[instance]]\nid = "dropped"\nroot = "${scratch()}"`);
  await agent.start();
  agent.configure("[sandbox]\npool = 0");
  const [kept, killed] = [await agent.hostler.create({ network: "public" }), await agent.hostler.create()];

  fill(1);
  await agent.kill();
  const { router } = agent;
  for (const victim of [router, agent.machineOf(killed.id).init]) await killAndWait(victim);
  fill(2);
  expect(() => writeFileSync(filler(1), "more".repeat(9999), { flag: "a" })).toThrow(/ENOSPC/);
  await agent.start();

  expect((await kept.exec("echo alive")).stdout).toBe("alive\n");
  await expect.poll(async () => (await killed.refresh()).status).toBe("error");
  expect([(await kept.refresh()).warnings, isAlive(agent.router)]).toEqual([
    [expect.stringContaining("nearly full")],
    true,
  ]);
  expect((await kept.update({ labels: { on: "record" } })).labels).toEqual({ on: "record" });
  expect((await agent.hostler.jobs.audit()).entries).toMatchObject([{ target: "dropped", outcome: "held" }]);
  await expect(killed.resume()).rejects.toMatchObject({ code: "capacity_unavailable" });
  await killed.destroy();
  expect(agent.journal()).toEqual([]);
});

it("starts without its audit log, and takes no change that would need it until it is back", async () => {
  const [before, after] = [scratch(), scratch()];
  const declaring = (root) => `[[instance]]\nid = "moved"\nroot = "${root}"`;
  const agent = await ownAgent({ config: declaring(before), errors: [/kept the old instances/] });
  const [log, root] = [
    join(agent.home, "audit.log"),
    async () => (await agent.hostler.instances.get("moved")).info.root,
  ];
  await agent.kill();
  rmSync(log);
  symlinkSync("/dev/full", log);
  agent.configure(declaring(after));
  await agent.start();
  expect(await root()).toBe(before);

  rmSync(log);
  await agent.cli(["reload"]);
  expect(await root()).toBe(after);
  expect((await agent.hostler.jobs.audit()).entries).toMatchObject([{ target: "moved", outcome: "accepted" }]);
});

it("starts a container from its disk at the first resume, if it was killed while it was paused", async () => {
  const agent = await ownAgent();
  const sandbox = await agent.sandbox({ network: "none" });
  await sandbox.files.write("/kept", "here");
  await sandbox.pause();
  process.kill(agent.machineOf(sandbox.id).init.pid, "SIGKILL");
  expect(await sandbox.resume()).toMatchObject({
    status: "running",
    detail: expect.stringMatching(/processes are gone/),
  });
  expect(await sandbox.files.readText("/kept")).toBe("here");
});

it("settles a fork and a stop that a kill cut short, and starts a disk that lost everything", async () => {
  const agent = await ownAgent();
  const sandbox = await agent.sandbox({ network: "none" });
  const forking = sandbox.fork(4).catch(() => {});
  const hasBegun = async () => (await agent.hostler.list()).filter(({ info }) => info.status === "running").length > 1;
  await expect.poll(hasBegun, { interval: 1 }).toBe(true);
  await agent.kill();
  await forking;
  const copies = agent.journal().some((entry) => entry.copies) ? 0 : 4;

  const { init, path } = agent.machineOf(sandbox.id);
  await killAndWait(init);
  const entry = { key: "k", operation: "pause", subject: sandbox.id, born: +sandbox.info.createdAt, step: "stopping" };
  const database = new Database(join(agent.home, "state.db"));
  database.prepare("INSERT INTO journal VALUES ('k', ?)").run([JSON.stringify(entry)]);
  database.close();
  await agent.start();
  await expect.poll(() => agent.journal()).toEqual([]);
  expect([(await agent.hostler.list()).length, (await sandbox.refresh()).status]).toEqual([1 + copies, "stopped"]);

  await expect.poll(() => agent.leftovers().some((line) => line.includes(`${path}/disk.ext4`))).toBe(false);
  // Empty, damaged, and marked clean.
  await formatExt4(join(path, "disk.ext4"));
  execFileSync("debugfs", ["-w", "-R", "zap_block -f / 0", join(path, "disk.ext4")], { stdio: "ignore" });
  expect((await sandbox.snapshot("of-nothing")).name).toBe("of-nothing");
  await sandbox.resume();
  expect((await sandbox.exec("touch /new; stat -c '%U %a' / /dev/shm")).stdout).toBe("root 755\nroot 1777\n");
});

it("finishes the start of a server whose machine was left without it, and counts no crash", async () => {
  const config =
    '[sandbox]\npool = 0\n[[instance]]\nid = "box"\nimage = "minimal"\nargs = ["sleep", "1d"]\nnetwork = "none"\nrestart = "never"';
  const agent = await ownAgent({ config });
  const instance = await agent.hostler.instances.get("box");
  await instance.start();
  await instance.stop();
  await (await agent.hostler.get("box")).resume();
  await agent.kill();
  const database = new Database(join(agent.home, "state.db"));
  const starting =
    "'$.state', 'starting', '$.desired', 'running', '$.launched', json_extract(document, '$.spec.launch')";
  database.exec(`UPDATE instances SET document = json_set(document, ${starting})`);
  database.close();
  await agent.start();
  await expect.poll(async () => (await instance.refresh()).state).toBe("running");
  expect((await (await agent.hostler.get("box")).exec("pidof sleep | wc -w")).stdout).toBe("1\n");
  expect(agent.log).not.toContain("instance.crashed");
});

it("removes a volume that never got its record, and no other", async () => {
  const folder = scratch();
  const volumes = new Volumes(folder, {});
  volumes.create("whole");
  for (const path of ["half", "unrecorded/data"]) mkdirSync(join(folder, path), { recursive: true });
  writeFileSync(join(folder, "half/volume.json.new"), "{");
  await volumes.finishRemovals();
  expect(readdirSync(folder).sort()).toEqual(["unrecorded", "whole"]);
});

it("can finish the removal of a volume on a target, wherever that was cut short", async () => {
  for (let last = 1; last <= 3; last++) {
    const [folder, place] = [scratch(), join(scratch(), "data")];
    let calls = 0;
    const remove = async (path) => {
      rmSync(path, { recursive: true, force: true });
      if (++calls === last) throw new Error("killed");
    };
    const volumes = new Volumes(folder, { remove });
    volumes.claim("data", "shop", { place });
    await expect(volumes.remove("data")).rejects.toThrow("killed");
    if (volumes.exists("data")) await volumes.remove("data");
    expect([readdirSync(folder), existsSync(place)]).toEqual([[], false]);
  }
});

it("answers a change that was done though its entry could not be struck, and strikes that later", async () => {
  const entries = new Map();
  let isFull = true;
  const journal = {
    put: (key, entry) => entries.set(key, entry),
    delete: (key) => (isFull ? expect.fail("the disk is full") : entries.delete(key)),
  };
  const queues = new Queues();
  const changes = new Changes({
    ...{
      authority: new Authority("full"),
      queues,
      journal,
      registry: { find: () => undefined },
      settle: async () => {},
    },
    assets: { holding: (work) => work() },
  });
  expect(await changes.apply({ caller: AGENT, operation: "create", subject: "box" }, async () => "made")).toBe("made");
  await queues.allDone();
  expect(entries.size).toBe(1);
  isFull = false;
  changes.retry();
  await queues.allDone();
  expect(entries.size).toBe(0);
});
