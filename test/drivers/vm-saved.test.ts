// Saved memory that meets another CPU or QEMU. The CPU here cannot change, so the records are made to name another.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { qemuArguments } from "../../src/drivers/vm/command-line.js";
import { cpuMismatch } from "../../src/drivers/vm/cpu.js";
import { capture, ownAgent, sharedAgent } from "../support/agent.js";
import { itInLongRun } from "../support/long.js";
import { replaceableQemu } from "../support/qemu.js";

const VM = { driver: "vm" };

function editHardware(path, change) {
  const record = JSON.parse(readFileSync(path, "utf8"));
  change(record.hardware);
  writeFileSync(path, JSON.stringify(record));
}

/** As another version of QEMU would have written them, which fails only once they are all read. */
function spoilDevices(folder) {
  const path = join(folder, "devices");
  writeFileSync(path, readFileSync(path, "latin1").replace("pc.bios", "pc.boot"), "latin1");
}

describe("saved VMs", () => {
  const agent = sharedAgent();

  /** A sandbox with a file and a process. `check` says which of them another sandbox has. */
  async function busySandbox() {
    const sandbox = await agent.sandbox(VM);
    await sandbox.exec("echo file > /file");
    await sandbox.start("sleep 900");
    return sandbox;
  }
  const check = async (sandbox) => (await sandbox.exec("cat /file; pidof sleep > /dev/null && echo process")).stdout;

  async function snapshot(sandbox, name) {
    const before = agent.assets("vm-");
    await sandbox.snapshot(name);
    const added = agent.assets("vm-").find((id) => !before.includes(id));
    return join(agent.home, "assets", added);
  }

  async function pauseAndEdit(sandbox, change) {
    await sandbox.pause();
    const { path } = agent.machineOf(sandbox.id);
    await agent.kill();
    change(path);
    await agent.start();
  }

  it("go on where they recorded no CPU, with a clock that never runs back", async () => {
    const asReleased = (hardware) => Object.assign(hardware, { cpu: undefined, tscClock: undefined });
    const uptime = async (each) => Number.parseFloat((await each.exec("cat /proc/uptime")).stdout);
    const sandbox = await busySandbox();
    const before = await uptime(sandbox);
    editHardware(join(await snapshot(sandbox, "released"), "vm.json"), asReleased);
    await pauseAndEdit(sandbox, (path) => editHardware(join(path, "machine.json"), asReleased));
    await sandbox.resume();
    for (const each of [sandbox, await agent.sandbox({ template: "released" })]) {
      expect(await check(each)).toBe("file\nprocess\n");
      expect(await uptime(each)).toBeGreaterThan(before);
    }
  });

  it("boot from a template's disk on another QEMU or CPU, and say why", async () => {
    const folder = await snapshot(await busySandbox(), "moved");
    const expectBooted = async (reason) => {
      const sandbox = await agent.sandbox({ template: "moved" });
      expect(await check(sandbox)).toBe("file\n");
      expect(sandbox.info.warnings.join("\n")).toMatch(reason);
    };
    spoilDevices(folder);
    await expectBooted(/booted from its disk.*QEMU cannot load its memory.*Unknown ramblock "pc.boot"/);
    editHardware(join(folder, "vm.json"), ({ cpu }) => cpu.features.push("amx-tile"));
    await expectBooted(/booted from its disk.*features that this one lacks \(amx-tile\)/);
  });

  itInLongRun("boot from their own disk when they were paused on another QEMU or CPU", async () => {
    const sandbox = await busySandbox();
    const pauseIn = (path) =>
      join(
        path,
        readdirSync(path).find((name) => name.startsWith("pause-")),
      );
    const halveRate = ({ cpu }) => Object.assign(cpu, { tscMhz: cpu.tscMhz / 2 });
    for (const [change, reason] of [
      [(path) => spoilDevices(pauseIn(path)), /QEMU cannot load its memory/],
      [(path) => editHardware(join(path, "machine.json"), halveRate), /saved on another CPU \(\d+ MHz/],
    ]) {
      await pauseAndEdit(sandbox, change);
      const { detail, warnings } = await sandbox.resume();
      expect([detail, warnings.join("\n")]).toEqual([
        expect.stringContaining("processes are gone"),
        expect.stringMatching(reason),
      ]);
      expect(await check(sandbox)).toBe("file\n");
    }
  });

  it("get no kvmclock under KVM, unless they were saved with it", async () => {
    const { hardware } = agent.machineOf((await agent.sandbox(VM)).id);
    const option = (name, changes) => {
      const underKvm = { ...hardware, accelerator: "kvm", ...changes };
      const args = qemuArguments(underKvm, {}, { path: () => "" }, { file: () => 0, listener: () => 0 });
      return args[args.indexOf(name) + 1];
    };
    expect([option("-cpu"), option("-cpu", { tscClock: undefined })]).toEqual(["host,kvmclock=off", "host"]);
    expect(option("-append")).toMatch(/ tsc=reliable no_timer_check tsc_early_khz=[1-9]\d+$/);
    // The emulator has the same properties, and refuses one that it does not know.
    const cpu = option("-cpu").replace("host", "max");
    const argv = ["qemu-system-x86_64", "-M", "microvm", "-cpu", cpu, "-S", "-nodefaults", "-display", "none"];
    expect(await capture([...argv, "-monitor", "stdio"], { input: "quit\n" })).toMatchObject({ code: 0, stderr: "" });
  });
});

it("leaves a VM running, and says why it cannot pause, when QEMU is upgraded under it", async () => {
  const qemu = replaceableQemu();
  const agent = await ownAgent({ env: qemu.env });
  const sandbox = await agent.sandbox(VM);
  // Debian 13's QEMU differs from Debian 12's in just this way: its firmware has another size.
  qemu.install("-bios bios-256k.bin");
  await expect(sandbox.pause()).rejects.toThrow(/Size mismatch: pc.bios.*If QEMU has been upgraded/);
  expect((await sandbox.exec("echo running")).stdout).toBe("running\n");
});

it("takes a CPU for the same when it has gained features, or its rate was measured anew", () => {
  const saved = { model: "GenuineIntel 6/85", features: ["avx", "avx2"], tscMhz: 2500 };
  expect(cpuMismatch(saved, { ...saved, features: ["avx", "avx2", "md-clear"], tscMhz: 2490 })).toBeUndefined();
  expect(cpuMismatch(saved, { ...saved, model: "AuthenticAMD 25/1" })).toMatch(/another CPU \(GenuineIntel 6\/85/);
});
