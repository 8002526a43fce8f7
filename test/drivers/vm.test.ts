import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { release } from "node:os";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { runsMain } from "../../src/core/operations/sleep.js";
import { guestProtocol } from "../guest/protocol.js";
import { ownAgent, reader, sharedAgent, sleep, TestAgent } from "../support/agent.js";
import { itInLongRun, LONG } from "../support/long.js";
import { TESTER_ID, unprivilegedAgent } from "../support/unprivileged.js";
import { conformance } from "./conformance.js";

const VM = { driver: "vm" };

describe("VMs", () => {
  const agent = sharedAgent();

  conformance(agent, "vm");
  if (LONG) describe("guest protocol", () => guestProtocol(agent, "vm"));

  it("run their own kernel, say how, and boot only once", async () => {
    const { metadata } = (await agent.sandbox(VM)).info;
    expect(metadata.kernel_version).not.toBe(release());
    const { stdout, stderr } = await agent.cli(["run", "--vm", "--", "uname", "-r"]);
    expect([stdout, stderr.includes("emulated"), stderr.includes("booting")]).toEqual([
      `${metadata.kernel_version}\n`,
      metadata.accelerator !== "kvm",
      false,
    ]);
    await expect(agent.hostler.create({ ...VM, image: "host" })).rejects.toMatchObject({ code: "unsupported" });
  });

  it("have a QEMU without privilege, filtered, in its own namespaces and cgroup", async () => {
    const { init, path } = agent.machineOf((await agent.sandbox(VM)).id);
    const read = (file) => readFileSync(`/proc/${init.pid}/${file}`, "utf8");
    expect(read("status")).toMatch(
      /^Uid:(\t2000065536){4}$[\s\S]*^CapEff:\t0+$[\s\S]*^NoNewPrivs:\t1$[\s\S]*^Seccomp:\t2$/m,
    );
    for (const kind of ["user", "net"])
      expect(statSync(`/proc/${init.pid}/ns/${kind}`).ino).not.toBe(statSync(`/proc/self/ns/${kind}`).ino);
    expect(read("cgroup")).toContain(`hostler-${path.split("/").at(-1)}`);
    expect(read("maps")).toMatch(/rw-p .*\/booted-\w+\/memory$/m);
  });

  itInLongRun("are left alone by a rollback that cannot work", async () => {
    await (await agent.sandbox(VM)).snapshot("with-memory");
    const sandbox = await agent.sandbox({ ...VM, mounts: [{ source: "kept", target: "/v" }] });
    const { pid } = await sandbox.start("echo unsynced > /v/file; sleep 900");
    await expect(sandbox.rollback("with-memory")).rejects.toThrow(/--disk-only/);
    await sandbox.exec(`kill -0 ${pid} && touch /before`);
    await sandbox.snapshot("disk");
    await sandbox.exec("touch /after /v/after");
    await sandbox.rollback("disk");
    expect((await sandbox.exec("ls /before /after /v/after; cat /v/file")).stdout).toBe(
      "/before\n/v/after\nunsynced\n",
    );
  });

  it("run a new main command beside the one that came with a template's memory", async () => {
    const first = await agent.sandbox(VM);
    await first.start("echo old; sleep 900", { tag: "main" });
    await first.snapshot("serving");
    const { stdout } = await agent.cli([
      "run",
      "-d",
      "--rm",
      "--template",
      "serving",
      "sh",
      "-c",
      "echo new; sleep 900",
    ]);
    const second = await agent.hostler.get(stdout.trim());
    onTestFinished(() => second.destroy());
    expect(await second.processes()).toMatchObject([
      { tag: "main", running: true },
      { tag: "main-2", running: true },
    ]);
    await expect.poll(async () => (await agent.cli(["logs", second.id])).stdout).toBe("new\n");

    // It is the end of the new one that has the agent remove the sandbox.
    const tether = { guest: { commands: { list: () => second.processes() } } };
    const isKept = () => runsMain({ tether, record: { spec: { labels: second.info.labels } } });
    expect(await isKept()).toBe(true);
    await second.kill("main-2", "SIGKILL");
    await expect.poll(isKept).toBe(false);
  });

  it("are adopted when the agent dies in the middle of frames", async () => {
    const sandbox = await agent.sandbox(VM);
    await sandbox.start("cat", { tag: "echo", stdin: true });
    for (const delay of [150, 333, 700]) {
      const traffic = Promise.allSettled([
        sandbox.files.write("/flood", Array(200).fill(randomBytes(1 << 20))),
        sandbox.spawn("cat /dev/zero", { timeoutMs: 3000 }).then((process) => process.wait()),
      ]);
      await sleep(delay);
      await agent.restart();
      await traffic;
      await using echo = await sandbox.attach("echo");
      await echo.write(`after ${delay}\n`);
      await reader(echo)(new RegExp(`after ${delay}\n$`));
    }
  });

  it("run on or are paused, wherever in a pause or a resume the agent dies", async () => {
    const sandbox = await agent.sandbox(VM);
    const { pid } = await sandbox.start("sleep 900");
    for (const [call, delay] of [
      ["pause", 100],
      ["pause", 700],
      ["pause", 1500],
      ["resume", 30],
      ["resume", 200],
      ["snapshot", 600],
    ]) {
      await sandbox.exec(`echo ${delay} > /last`);
      if (call === "resume") await sandbox.pause();
      const interrupted = sandbox[call]().catch(() => {});
      await sleep(delay);
      await agent.restart();
      await interrupted;
      expect(await sandbox.resume()).toMatchObject({ status: "running", detail: "" });
      expect((await sandbox.exec(`kill -0 ${pid} && cat /last`)).stdout).toBe(`${delay}\n`);
    }
    const { path } = agent.machineOf(sandbox.id);
    expect(readdirSync(path).filter((name) => name.startsWith("pause-")).length).toBeLessThanOrEqual(1);
  });

  it("boot again from their disk when QEMU is lost, on the kernel that is asked for", async () => {
    const sandbox = await agent.sandbox(VM);
    const old = sandbox.info.metadata.kernel_version;
    const config = readFileSync(join(agent.home, "hostler.toml"), "utf8");
    const [, image] = /kernel = "(.*)"/.exec(config);
    // The same kernel under another version, as far as its header says.
    const renamed = readFileSync(image);
    renamed.write("9", 0x200 + renamed.readUInt16LE(0x20e));
    writeFileSync(join(agent.root, "vmlinuz"), renamed);
    agent.configure(config.replace(image, join(agent.root, "vmlinuz")));
    await agent.restart();
    await sandbox.exec("echo synced > /file; sync");

    for (const [kernelVersion, expected] of [
      [old, old],
      ["unknown", `9${old.slice(1)}`],
    ]) {
      process.kill(agent.machineOf(sandbox.id).init.pid, "SIGKILL");
      await expect.poll(async () => (await sandbox.refresh()).status).toBe("error");
      const { metadata } = await agent.wrenn.resumeSandbox({ sandboxId: sandbox.id, kernelVersion });
      expect(metadata).toMatchObject({
        kernel_version: expected,
        detail: expect.stringContaining("processes are gone"),
      });
      expect((await sandbox.exec("cat /file; hostname")).stdout).toBe(`synced\n${sandbox.id}\n`);
    }
  });
});

itInLongRun("leaves a VM running when there is no room to pause it, and serves VMs from the pool", async () => {
  const agent = new TestAgent({ config: "[sandbox]\npool = 1" });
  const small = join(agent.home, "machines/vm");
  mkdirSync(small, { recursive: true });
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=24m", "tmpfs", small]);
  onTestFinished(async () => {
    await agent.kill("SIGTERM");
    execFileSync("umount", ["--lazy", small]);
    await agent.dispose();
  });
  await agent.start();
  await agent.sandbox(VM);
  await expect.poll(async () => (await agent.hostler.info()).warmSandboxes).toBe(1);
  const waiting = agent.machines();
  await sleep(2000);
  const sandbox = await agent.sandbox({ ...VM, name: "claimed", cpus: 0.5 });
  expect(waiting).toContain(agent.machineOf(sandbox.id).path);

  const ticker = await sandbox.spawn("read _; hostname", { stdin: true });
  await expect(sandbox.pause()).rejects.toMatchObject({
    code: "capacity_unavailable",
    message: expect.stringContaining("no room"),
  });
  expect((await sandbox.refresh()).status).toBe("running");
  await ticker.write("\n");
  await reader(ticker)(/claimed/);
});

itInLongRun("runs and pauses VMs for an ordinary user", async () => {
  const agent = await unprivilegedAgent({ config: "[sandbox]\npool = 0" });
  const sandbox = await agent.sandbox({ ...VM, user: "user" });
  await sandbox.files.write("mine", "kept");
  await sandbox.pause();
  await sandbox.resume();
  expect((await sandbox.exec("cat mine; stat -c ' %U' /bin/busybox .")).stdout).toBe("kept root\n user\n");
  expect(statSync(`/proc/${agent.machineOf(sandbox.id).init.pid}`).uid).toBe(TESTER_ID);
});

it("says what is wrong with a kernel that cannot boot", async () => {
  const agent = await ownAgent({ config: '[vm]\nkernel = "/etc/passwd"' });
  await expect(agent.hostler.create(VM)).rejects.toThrow(/"\/etc\/passwd" is not a Linux kernel/);
});
