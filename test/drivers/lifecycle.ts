// Pause, snapshots, forks and volumes, for any driver.

import { Code } from "@connectrpc/connect";
import { describe, expect, it, onTestFinished } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { reader, sleep, text } from "../support/agent.js";
import { itInLongRun, LONG } from "../support/long.js";

const COUNTER = "i=0; while :; do echo $((i += 1)); sleep 0.1; done";
const TEAM = { teamId: "11111111-1111-1111-1111-111111111111", templateId: "2".repeat(32) };

export function lifecycle(agent, driver) {
  // Slow under emulation, so CI tries these on containers alone.
  const itIfQuick = driver === "vm" ? itInLongRun : it;
  const keepsMemory = driver === "vm";
  const create = (options = {}) => agent.sandbox({ driver, ...options });
  const status = async (sandbox) => (await sandbox.refresh()).status;
  const cleanUp = (...sandboxes) => onTestFinished(() => Promise.all(sandboxes.map((sandbox) => sandbox.destroy())));
  const dropTemplate = (name) => onTestFinished(() => agent.hostler.templates.remove(name));

  describe("pause", () => {
    it("keeps files, processes, terminals and the time through many cycles and a restart of the agent", {
      timeout: 300_000,
    }, async () => {
      const sandbox = await create();
      await sandbox.start(COUNTER, { tag: "counter" });
      await sandbox.start("X=kept; while read line; do echo $X-$line; done", { tag: "terminal", terminal: true });
      let offset = 0;
      const cycles = Array.from({ length: keepsMemory && !LONG ? 3 : 10 }, (_, index) => index + 1);
      for (const cycle of cycles) {
        await sandbox.exec(`echo ${cycle} >> /cycles`);
        expect((await sandbox.pause()).status).toBe("paused");
        if (cycle === 2) await agent.restart();
        if (cycle === 3) await sleep(3000);
        expect(await sandbox.resume()).toMatchObject({ status: "running", detail: "" });
        const before = Math.floor(Date.now() / 1000);
        expect(Number((await sandbox.exec("date +%s")).stdout)).toBeGreaterThanOrEqual(before - 1);

        await using counter = await sandbox.attach("counter", { offset });
        await reader(counter)(/\d+\n/);
        offset = counter.offset;
        await using terminal = await sandbox.attach("terminal");
        await terminal.write(`${cycle}\n`);
        await reader(terminal)(new RegExp(`kept-${cycle}\\b`));
      }
      expect(await sandbox.files.readText("/cycles")).toBe(`${cycles.join("\n")}\n`);
    });

    it("stops its processes, refuses work, and may be asked for twice", async () => {
      const sandbox = await create();
      await sandbox.start(COUNTER, { tag: "counter" });
      const waiting = (await sandbox.spawn("sleep 900")).wait().catch(({ code }) => code);
      const count = async () => (await text(await sandbox.attach("counter", { follow: false }))).split("\n").length;
      await sandbox.pause();
      await agent.wrenn.pauseSandbox({ sandboxId: sandbox.id });
      expect(await waiting).toBe("sandbox_not_running");
      expect(isAlive(agent.machineOf(sandbox.id).init)).toBe(!keepsMemory);
      await expect(agent.wrenn.exec({ sandboxId: sandbox.id, cmd: "true" })).rejects.toMatchObject({
        code: Code.FailedPrecondition,
      });
      await sandbox.resume();
      const before = await count();
      await sandbox.pause();
      await sleep(4000);
      await agent.wrenn.resumeSandbox({ sandboxId: sandbox.id, defaultUser: "user", defaultEnv: { NEW: "1" } });
      expect((await count()) - before).toBeLessThan(30);
      expect((await sandbox.exec("echo $USER $NEW")).stdout).toBe("user 1\n");
      await sandbox.pause();
    });

    itIfQuick("comes when nobody uses the sandbox, not while a command runs, and loses no write", async () => {
      const sandbox = await create({ idleTimeoutSec: 2 });
      await sandbox.exec("sleep 4; echo written > /late");
      for (let ping = 0; ping < 8; ping++)
        await sleep(400).then(() => agent.wrenn.pingSandbox({ sandboxId: sandbox.id }));
      expect(await status(sandbox)).toBe("running");
      await expect.poll(() => status(sandbox)).toBe("paused");
      expect(await agent.wrenn.listSandboxes({})).toMatchObject({ autoPausedSandboxIds: [sandbox.id] });
      expect(await agent.wrenn.listSandboxes({})).toMatchObject({ autoPausedSandboxIds: [] });
      await agent.wrenn.resumeSandbox({ sandboxId: sandbox.id, timeoutSec: 0 });
      await sleep(3500);
      expect(await sandbox.files.readText("/late")).toBe("written\n");
    });

    itIfQuick("gives way to a caller who arrives as the timer fires", async () => {
      const sandbox = await create({ idleTimeoutSec: 1 });
      // Unwritten data makes the pause slow enough to arrive in.
      await sandbox.exec(`dd if=/dev/zero of=/dirty bs=1M count=${keepsMemory ? 1 : 200}`);
      await agent.untilChanging(sandbox.id, "pause");
      expect((await sandbox.exec("echo served")).stdout).toBe("served\n");
      expect((await agent.wrenn.listSandboxes({})).autoPausedSandboxIds).toEqual([]);
    });
  });

  describe("snapshots", () => {
    it("leave the sandbox running, start others, roll back, and can be deleted from under them", async () => {
      const sandbox = await create({ env: { INHERITED: "yes" }, memoryMb: 512 });
      await sandbox.exec("echo one > /state; rm /bin/vi; rm -r /var; mkdir /var; chown user /state");
      await sandbox.start("sleep 900", { tag: "sleeper" });
      const name = `${driver}-base`;
      const stored = () => [...agent.assets("layer"), ...agent.assets("vm-")].length;
      expect(await sandbox.snapshot(name)).toMatchObject({ name, driver, memory: keepsMemory, sandbox: sandbox.id });
      const withTemplate = stored();
      await expect(sandbox.snapshot(name)).rejects.toMatchObject({ code: "conflict" });
      await sandbox.exec("echo two > /state");

      const child = await agent.sandbox({ template: name, memoryMb: 256 });
      expect(child.info).toMatchObject({ driver, limits: { memoryMb: keepsMemory ? 512 : 256 } });
      expect(
        (await child.exec("cat /state; stat -c %U /state; echo $INHERITED; ls /var /bin/vi; hostname")).stdout,
      ).toBe(`one\nuser\nyes\n/var:\n${child.id}\n`);
      expect((await child.processes()).length).toBe(keepsMemory ? 1 : 0);

      await sandbox.rollback(name);
      expect((await sandbox.exec("cat /state; hostname")).stdout).toBe(`one\n${sandbox.id}\n`);

      expect(await agent.hostler.templates.remove(name)).toBe(true);
      await expect(agent.hostler.create({ template: name })).rejects.toMatchObject({ code: "template_not_found" });
      await child.pause();
      await child.resume();
      expect(await child.files.readText("/state")).toBe("one\n");
      await Promise.all([child.destroy(), sandbox.destroy()]);
      await expect.poll(stored).toBeLessThan(withTemplate);
    });

    it("fork a fork, each copy with its own identity, randomness and files", async () => {
      const parent = await create();
      await parent.exec("echo parent > /lineage");
      await parent.start("while :; do head -c 8 /dev/urandom | od -An -tx1; usleep 20000; done", { tag: "dice" });
      const ids = (await agent.cli(["fork", parent.id, "--count", "2"])).stdout.trim().split("\n");
      const children = await Promise.all(ids.map((id) => agent.hostler.get(id)));
      await children[0].exec("echo child >> /lineage");
      await children[0].pause();
      const [grandchild] = await children[0].fork();
      cleanUp(...children, grandchild);
      await children[0].resume();

      const family = [parent, ...children, grandchild];
      const each = (script) => Promise.all(family.map(async (member) => (await member.exec(script)).stdout));
      expect(await each("cat /lineage")).toEqual(["parent\n", "parent\nchild\n", "parent\n", "parent\nchild\n"]);
      for (const unique of ["hostname", "cat /etc/machine-id", "head -c 16 /dev/urandom | base64"])
        expect(new Set(await each(unique)).size).toBe(4);
      if (!keepsMemory) return;
      // At most one throw was under way when the copy was taken. All after it must differ.
      const throws = await Promise.all(
        children.map(async (child) => (await text(await child.attach("dice", { follow: false }))).split("\n")),
      );
      const parents = new Set((await text(await parent.attach("dice", { follow: false }))).split("\n"));
      const [left, right] = throws.map((lines) => lines.filter((line) => !parents.has(line)));
      expect([left.length > 0, left.filter((line) => right.includes(line))]).toEqual([true, []]);
    });

    it.each([["createSnapshot", keepsMemory], ...(driver === "vm" && !LONG ? [] : [["flattenRootfs", false]])])(
      "turn a sandbox into a team's template by %s",
      async (call, processesKept) => {
        const sandbox = await create();
        await sandbox.files.write("/made", call);
        await sandbox.start("sleep 900");
        const { sizeBytes } = await agent.wrenn[call]({ sandboxId: sandbox.id, ...TEAM });
        expect(sizeBytes).toBeGreaterThan(0n);
        await expect(sandbox.refresh()).rejects.toMatchObject({ code: "sandbox_not_found" });

        const { sandboxId } = await agent.wrenn.createSandbox(TEAM);
        const child = await agent.hostler.get(sandboxId);
        cleanUp(child);
        const listed = (await agent.wrenn.listSandboxes({})).sandboxes.find((info) => info.sandboxId === sandboxId);
        expect(listed).toMatchObject({
          teamId: TEAM.teamId,
          templateId: "22222222-2222-2222-2222-222222222222",
          metadata: { driver },
        });
        await expect(agent.wrenn.createSandbox({ ...TEAM, teamId: "3".repeat(32) })).rejects.toMatchObject({
          code: Code.NotFound,
        });
        await agent.wrenn.deleteSnapshot(TEAM);
        await agent.wrenn.deleteSnapshot(TEAM);
        expect([await child.files.readText("/made"), (await child.processes()).length]).toEqual([
          call,
          Number(processesKept),
        ]);
      },
    );

    itIfQuick("go by the deprecated names too, and may be taken of a paused sandbox", async () => {
      const sandbox = await create();
      await sandbox.files.write("/made", "by name");
      await sandbox.pause();
      dropTemplate("legacy");
      expect((await agent.wrenn.createSnapshot({ sandboxId: sandbox.id, name: "legacy" })).name).toBe("legacy");
      const child = await agent.hostler.get((await agent.wrenn.createSandbox({ template: "legacy" })).sandboxId);
      cleanUp(child);
      expect(await child.files.readText("/made")).toBe("by name");
      await expect(agent.wrenn.createSnapshot({ sandboxId: child.id })).rejects.toMatchObject({
        code: Code.InvalidArgument,
      });
    });
  });

  itIfQuick("keeps a volume beyond its sandbox, with the last unsynced write", async () => {
    const [name, target] = [`${driver}-data`, "/srv/data"];
    const first = await create({ user: "user", mounts: [{ source: name, target }] });
    await first.exec(`echo early > ${target}/file`);
    await first.pause();
    await first.resume();
    expect((await first.exec(`echo late >> ${target}/file`)).exitCode).toBe(0);
    await expect(agent.hostler.volumes.remove(name)).rejects.toThrow(`first remove sandbox ${first.id}`);
    if (keepsMemory)
      await expect(create({ mounts: [{ source: name, target }] })).rejects.toThrow(/needs a volume to itself/);
    await first.destroy();

    const read = await agent.cli([
      "run",
      ...(keepsMemory ? ["--vm"] : []),
      "-v",
      `${name}:/v:ro`,
      "sh",
      "-c",
      "cat /v/file; touch /v/x",
    ]);
    expect(read).toMatchObject({ code: 1, stdout: "early\nlate\n", stderr: expect.stringContaining("Read-only") });
    await expect(
      agent.hostler.create({ driver: keepsMemory ? "container" : "vm", mounts: [{ source: name, target }] }),
    ).rejects.toThrow(/is one of/);
    expect((await agent.cli(["volume", "rm", name])).code).toBe(0);
    expect(await agent.hostler.volumes.list()).toEqual([]);
  });
}
