// Sandboxes on a home whose disk is smaller than theirs.
import { execFileSync, spawnSync } from "node:child_process";
import { chownSync, readFileSync, rmSync, statfsSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { formatExt4 } from "../../src/linux/ext4.js";
import { MiB } from "../../src/wire/limits.js";
import { scratch, TestAgent } from "../support/agent.js";
import { itInLongRun } from "../support/long.js";
import { prepareUnprivileged } from "../support/unprivileged.js";

const SLOW = { timeout: 120_000 };
const FILL = "dd if=/dev/zero of=/fill bs=1M count=900";
const WRITE = "dd if=/dev/urandom of=/kept bs=1M count=5 conv=fsync 2>/dev/null && md5sum /kept";
/** Past the page cache, so that it shows what is on the disk. */
const READ = "dd if=/kept bs=1M iflag=direct 2>/dev/null | md5sum";

/** The disk keeps nothing back for root, which would hide a full one from containers. */
async function onSmallDisk(agent = new TestAgent({ seeded: false }), megabytes = 700) {
  const image = join(scratch(), "disk");
  const settings = readFileSync(join(agent.home, "hostler.toml"), "utf8");
  const { uid, gid } = statSync(agent.home);
  writeFileSync(image, "");
  truncateSync(image, megabytes * MiB);
  await formatExt4(image);
  execFileSync("mount", ["-o", "loop,noinit_itable", image, agent.home]);
  chownSync(agent.home, uid, gid);
  writeFileSync(join(agent.home, "hostler.toml"), settings);
  const filler = join(agent.home, "filler");
  const freeMb = () => {
    const { bavail, bsize } = statfsSync(agent.home);
    return (bavail * bsize) / MiB;
  };
  /** As another program on the host would. */
  const leave = (mb: number) => {
    rmSync(filler, { force: true });
    spawnSync("fallocate", ["-l", `${mb === 0 ? megabytes : Math.floor(freeMb() - mb)}M`, filler]);
  };
  const free = () => rmSync(filler, { force: true });
  onTestFinished(async () => {
    free();
    if (!agent.running) await agent.start();
    await agent.wrenn.terminate({});
    await expect.poll(() => agent.running, SLOW).toBe(false);
    execFileSync("umount", ["--lazy", agent.home]);
    await agent.dispose();
  }, 240_000);
  await agent.start();
  const events = (type: string) =>
    agent.log
      .split("\n")
      .filter((line) => line.includes(`"${type}"`))
      .map((line) => JSON.parse(line).subject);
  return { agent, freeMb, leave, free, events };
}

async function expectUnharmed(sandbox) {
  const written = await sandbox.exec(WRITE);
  expect(written.exitCode).toBe(0);
  expect((await sandbox.exec(READ)).stdout.slice(0, 32)).toBe(written.stdout.slice(0, 32));
  expect(await sandbox.refresh()).toMatchObject({ status: "running", detail: "" });
}

describe("containers of root", () => {
  it("refuse the writes of the one that fills the host, and get back what it frees", async () => {
    const { agent, freeMb, events } = await onSmallDisk();
    const [a, b] = [await agent.hostler.create(), await agent.hostler.create()];
    const before = freeMb();
    expect(await a.exec(FILL)).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("No space left") });
    // It cannot get further by trying again.
    await a.exec("for i in $(seq 12); do cat /dev/zero >> /fill; sleep 0.1; done; sync");
    expect(freeMb()).toBeGreaterThan(256);
    await expectUnharmed(b);
    await expect.poll(() => events("sandbox.disk_full")).toEqual([a.id]);
    expect((await agent.cli(["ls"])).stdout).toMatch(`running (the host's disk is nearly full`);
    expect((await agent.hostler.create()).info.status).toBe("running");

    await a.exec("rm /fill");
    await expect.poll(freeMb).toBeGreaterThan(before - 10);
    await expect.poll(() => events("sandbox.disk_ok")).toEqual([a.id]);
    await expectUnharmed(a);
  });

  it("hold two of them back while no agent runs", async () => {
    const { agent, freeMb } = await onSmallDisk();
    const signals = scratch();
    const mounts = [{ source: signals, target: "/signals" }];
    const fillers = [await agent.hostler.create({ mounts }), await agent.hostler.create({ mounts })];
    const neighbour = await agent.hostler.create();
    const script = `until [ -e /signals/go ]; do sleep 0.05; done; ${FILL}; rm /fill; ${FILL}; code=$?; sync; echo $code >> /signals/codes`;
    for (const filler of fillers) await filler.start(script);
    writeFileSync(join(signals, "codes"), "");
    await agent.kill();
    writeFileSync(join(signals, "go"), "");
    await expect.poll(() => readFileSync(join(signals, "codes"), "utf8"), SLOW).toBe("1\n1\n");
    expect(freeMb()).toBeGreaterThan(80);
    await agent.start();
    await fillers[0].destroy();
    await expect.poll(async () => (await neighbour.refresh()).detail).toBe("");
    await expectUnharmed(neighbour);
  });

  it("are told at once when another program has filled it, and show what was lost meanwhile", async () => {
    const { agent, leave, free, events } = await onSmallDisk();
    const [careful, unlucky] = [await agent.hostler.create(), await agent.hostler.create()];
    await careful.exec("sync");
    await unlucky.exec("dd if=/dev/zero of=/cached bs=1M count=20");
    await agent.kill();
    leave(0);
    await agent.start();
    expect((await careful.exec(WRITE)).exitCode).toBe(1);
    await expect.poll(() => events("sandbox.disk_error"), SLOW).toContain(unlucky.id);
    free();
    await expect.poll(() => events("sandbox.disk_ok")).toContain(careful.id);
    await expectUnharmed(careful);
    expect((await unlucky.refresh()).detail).toMatch(/has had errors/);
  });

  it("give back what they free on a host with plenty, without slowing each deletion", async () => {
    const { agent, freeMb, leave } = await onSmallDisk(undefined, 8000);
    const sandbox = await agent.hostler.create();
    const options = () => readFileSync(`/proc/fs/ext4/${basename(agent.machineOf(sandbox.id).device)}/options`, "utf8");
    const before = freeMb();
    await sandbox.exec("dd if=/dev/zero of=/fill bs=1M count=60 conv=fsync");
    expect(freeMb()).toBeLessThan(before - 50);
    await sandbox.exec("rm /fill");
    await expect.poll(freeMb).toBeGreaterThan(before - 10);
    expect(options()).toMatch(/^nodiscard$/m);
    leave(1000);
    await expect.poll(options).toMatch(/^discard$/m);
  });
});

it.each([
  ["a volume", () => undefined, { mounts: [{ source: "data", target: "/data" }] }],
  ["the folders of a user's container", () => prepareUnprivileged({}), {}],
])("pauses a sandbox that fills the host through %s", async (_where, makeAgent, options) => {
  const { agent, freeMb, events } = await onSmallDisk(makeAgent());
  const [a, b] = [await agent.hostler.create(options), await agent.hostler.create()];
  // At a disk's pace: this is the one case that is watched rather than bounded.
  const fill = "mkdir -p /data; for i in $(seq 225); do head -c 4m /dev/zero >> /data/fill; sleep 0.02; done";
  await expect(a.exec(fill)).rejects.toThrow(/is paused \(it was filling the host's disk/);
  expect(freeMb()).toBeGreaterThan(64);
  await expectUnharmed(b);
  await expect.poll(() => events("sandbox.paused"), SLOW).toEqual([a.id]);
  await agent.restart();
  expect(await a.refresh()).toMatchObject({ status: "paused", detail: expect.stringContaining("filling") });
  await expect(a.resume()).rejects.toMatchObject({ code: "capacity_unavailable" });
});

const VM = { driver: "vm", memoryMb: 192 };

itInLongRun(
  "a VM that fills the host is refused, gives back space, and waits on a full one",
  async () => {
    const { agent, freeMb, leave, free, events } = await onSmallDisk(undefined, 1500);
    const [vm, neighbour] = [await agent.hostler.create(VM), await agent.hostler.create()];
    leave(400);
    await expect.poll(async () => Number((await vm.exec("stat -f -c %a /")).stdout) / 256, SLOW).toBeLessThan(200);
    expect(await vm.exec(`${FILL}; code=$?; sync; exit $code`)).toMatchObject({
      exitCode: 1,
      stderr: expect.stringContaining("No space left"),
    });
    await expectUnharmed(neighbour);
    await vm.exec("rm /fill; sync");
    await expect.poll(freeMb, SLOW).toBeGreaterThan(380);

    const sum = (await vm.exec("head -c 8m /dev/urandom | tee /kept | md5sum")).stdout;
    await agent.kill();
    leave(0);
    await agent.start();
    const synced = vm.exec("sync /kept");
    await expect.poll(async () => (await vm.refresh()).detail, SLOW).toMatch(/waits with its writes kept/);
    free();
    expect((await synced).exitCode).toBe(0);
    expect((await vm.exec(READ)).stdout).toBe(sum);
    await expect.poll(async () => (await vm.refresh()).detail).toBe("");

    // Its root user can lift the limit, which is inside.
    leave(300);
    const lifting =
      "for i in $(seq 225); do echo 4096 | tee /sys/fs/ext4/vd*/reserved_clusters; head -c 4m /dev/zero >> /fill; sync; done";
    await expect(vm.exec(lifting)).rejects.toThrow(/is paused \(it was filling/);
    await expect(vm.snapshot()).rejects.toMatchObject({ code: "capacity_unavailable" });
    free();
    await vm.resume();
    expect((await vm.exec(READ)).stdout).toBe(sum);
    expect(events("sandbox.paused")).toEqual([vm.id]);
  },
  600_000,
);
