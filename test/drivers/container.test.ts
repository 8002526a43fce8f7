import { chownSync, closeSync, mkdirSync, openSync, readFileSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { abandonExt4 } from "../../src/linux/ext4-mount.js";
import { ownAgent, scratch, sharedAgent } from "../support/agent.js";
import { conformance } from "./conformance.js";

describe.each(["crun", "runc"])("containers on %s", (runtime) => {
  const agent = sharedAgent({ config: `[sandbox]\npool = 1\noci_runtime = "${runtime}"` });

  conformance(agent, "container");

  it("has namespaces of its own, and a root that is nobody outside", async () => {
    const sandbox = await agent.sandbox();
    expect(sandbox.info).toMatchObject({ metadata: { vmm_version: expect.stringContaining(runtime) }, warnings: [] });
    const { pid } = agent.machineOf(sandbox.id).init;
    for (const kind of ["user", "pid", "mnt", "ipc", "uts", "net"]) {
      expect(statSync(`/proc/${pid}/ns/${kind}`).ino, kind).not.toBe(statSync(`/proc/self/ns/${kind}`).ino);
    }
    expect(readFileSync(`/proc/${pid}/status`, "utf8")).toMatch(/^Uid:(\t2000000000){4}$/m);
    expect(statSync("/dev/null").uid).toBe(0);
  });

  it("has few capabilities, and a filter on its system calls", async () => {
    const sandbox = await agent.sandbox({ image: "host" });
    expect((await sandbox.exec("grep -hE '^(CapEff|CapBnd|Seccomp):' /proc/self/status /proc/1/status")).stdout).toBe(
      "CapEff:\t00000000800405fb\nCapBnd:\t00000000800405fb\nSeccomp:\t2\n".repeat(2),
    );
    const attempts = [
      "unshare -U true",
      "mount -t tmpfs x /mnt",
      "hostname other",
      "mknod /tmp/disk b 7 0",
      "touch /usr/x",
      "echo 1 > /proc/sys/kernel/panic",
      "echo max > $(find /sys/fs/cgroup -name pids.max)",
      "cat /proc/1/environ",
      "ip link set lo down",
    ];
    for (const attempt of attempts) expect((await sandbox.exec(attempt)).exitCode, attempt).not.toBe(0);
  });

  it("is held to its share of the CPU", async () => {
    const sandbox = await agent.sandbox({ cpus: 0.1 });
    const { stdout } = await sandbox.exec(
      "read start _ < /proc/uptime; timeout 2 sh -c 'while :; do :; done'; read end _ < /proc/uptime; echo $start $end; cat /proc/$$/stat",
    );
    const [start, end] = stdout.split(/\s/).map(Number);
    const [userTicks, systemTicks] = stdout.split(") ")[1].split(" ").slice(13, 15).map(Number);
    expect((userTicks + systemTicks) / 100 / (end - start)).toBeLessThan(0.15);
  });

  it("mounts host folders and files, with their owners as they are", async () => {
    const folder = join(scratch(), "with space, comma: and colon");
    mkdirSync(folder);
    writeFileSync(join(folder, "theirs"), "hello");
    chownSync(join(folder, "theirs"), 1000, 1000);
    const mounts = [
      { source: join(folder, "theirs"), target: "/work/nested/file", readOnly: true },
      { source: folder, target: "/work" },
      { source: folder, target: "/frozen", readOnly: true },
    ];
    const sandbox = await agent.sandbox({ mounts });
    const result = await sandbox.exec(
      "stat -c %U /work/theirs; cat /work/nested/file; echo new > /work/ours; touch /frozen/x",
    );
    expect(result).toMatchObject({ stdout: "user\nhello", stderr: expect.stringContaining("Read-only") });
    await sandbox.destroy();
    expect([readFileSync(join(folder, "ours"), "utf8"), statSync(join(folder, "ours")).uid]).toEqual(["new\n", 0]);
  });

  it("shows the host's programs, but not its settings, in the host image", async () => {
    const sandbox = await agent.sandbox({ image: "host" });
    expect((await sandbox.exec("node -v; echo a | awk '{ print $1 }'; ls /etc/shadow /root/.[a-z]*")).stdout).toBe(
      `${process.version}\na\n`,
    );
  });
});

it("survives shared memory that outgrows its memory", async () => {
  const sandbox = await (await ownAgent()).sandbox({ memoryMb: 48 });
  await sandbox.exec("dd if=/dev/zero of=/dev/shm/big bs=1M count=100; dd if=/dev/zero of=/dev/big bs=1M count=100");
  expect((await sandbox.exec("wc -c < /dev/shm/big")).stdout).toBe(`${100 << 20}\n`);
});

it("works in a home with a long path, spaces, commas and colons", async () => {
  const agent = await ownAgent({ folder: `a b,c:d\\e/${"long".repeat(40)}` });
  const sandbox = await agent.sandbox();
  await sandbox.start("echo kept; sleep 900", { tag: "job" });
  await agent.restart();
  await expect.poll(async () => (await agent.cli(["logs", sandbox.id])).stdout).toBe("kept\n");
  expect(statSync(join(agent.home, "workloads", sandbox.id, "runtime/agent.sock")).isSocket()).toBe(true);
});

it("hands out each warm sandbox once, with what its claimer asked for", async () => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 2" });
  await (await agent.sandbox()).exec("touch /used");
  await expect.poll(async () => (await agent.hostler.info()).warmSandboxes).toBe(2);
  const waiting = agent.machines();

  const options = { id: "claimed", memoryMb: 100, diskMb: 64, processes: 50, user: "user", env: { SECRET: "hunter2" } };
  const sandbox = await agent.sandbox(options);
  expect(waiting).toContain(agent.machineOf("claimed").path);
  const limit = "cat $(find /sys/fs/cgroup -name memory.max -o -name memory.limit_in_bytes)";
  const { stdout } = await sandbox.exec(
    `hostname; id -un; echo $SECRET; ${limit}; df -m / | awk 'END { print $4 }'; ls /used`,
  );
  expect(stdout).toMatch(new RegExp(`^claimed\nuser\nhunter2\n${100 << 20}\n6[34]\n$`));
  await expect.poll(async () => (await agent.hostler.info()).warmSandboxes).toBe(2);
  expect(agent.log).not.toContain("hunter2");
});

it("gives up on no filesystem but the one on a sandbox's own device", async () => {
  const elsewhere = openSync("/proc/self/status", "r");
  onTestFinished(() => closeSync(elsewhere));
  await expect(abandonExt4(elsewhere, "/dev/null")).rejects.toThrow(/not the filesystem on \/dev\/null/);
});

it("has crun make no file in /tmp, where a start that is cut short would leave it", async () => {
  const [spy, wrapper] = [scratch(), join(scratch(), "crun")];
  const inside = `mount --bind ${spy} /tmp && exec crun "$@"`;
  writeFileSync(wrapper, `#!/bin/sh\nexec unshare --mount sh -c '${inside}' sh "$@"`, { mode: 0o755 });
  const agent = await ownAgent({ config: `[sandbox]\npool = 0\noci_runtime = "${wrapper}"` });
  // The first also asks for its version, which nothing cuts short.
  await agent.sandbox({ network: "none" });
  utimesSync(spy, 0, 0);
  await agent.sandbox({ network: "none" });
  expect(statSync(spy).mtimeMs).toBe(0);
});
