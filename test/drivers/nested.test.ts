// An agent inside one of our VMs. That host has cgroup v2, whatever this one has, and its power can be cut.
import { execFileSync, spawn } from "node:child_process";
import { relative } from "node:path";
import { expect, it } from "vitest";
import { DEBIAN_TARBALL } from "../../scripts/fixtures.js";
import { ownAgent } from "../support/agent.js";

const HOSTLER = 'export HOSTLER_HOME=/state/home; hostler() { /.hostler/node /opt/dist/hostler.cjs "$@"; }';

it("enforces limits on cgroup v2, and brings a paused container back after a power cut", {
  timeout: 600_000,
}, async () => {
  const agent = await ownAgent();
  await agent.hostler.images.import(DEBIAN_TARBALL, "debian");
  const host = await agent.sandbox({
    driver: "vm",
    image: "debian",
    memoryMb: 1024,
    mounts: [{ source: "state", target: "/state" }],
  });
  const inside = async (script) => {
    const { stdout, stderr, exitCode } = await host.exec(`${HOSTLER}; ${script}`);
    return `${stdout}${stderr}${exitCode ? `exit ${exitCode}` : ""}`;
  };

  const packages = execFileSync("npm", ["ls", "--omit=dev", "--all", "--parseable"], { encoding: "utf8" })
    .trim()
    .split("\n");
  const native = packages
    .slice(1)
    .map((path) => relative(".", path))
    .filter((path) => !/musl|zod|bufbuild|connectrpc|nats|croner|\/(tar|ya(u)?zl|ws)$/.test(path));
  const unpack = await host.spawn("tar -x -C /opt", { stdin: true });
  await unpack.write(
    spawn("tar", ["-c", "--exclude=koffi/[sv]*/*.[ch]*[ch]", "package.json", "dist", ...native]).stdout,
    { end: true },
  );
  expect((await unpack.wait()).exitCode).toBe(0);
  await host.files.write("/state/home/hostler.toml", "[sandbox]\npool = 0");

  expect(
    await inside(
      "stat -fc %T /sys/fs/cgroup; hostler create --image minimal --net none --name box -m 64m --cpus 0.9 --pids-limit 20 --disk 64m >/dev/null",
    ),
  ).toBe("cgroup2fs\n");
  const limits = "cd /sys/fs/cgroup; cat memory.max cpu.max pids.max; echo kept > /file; tail /dev/zero";
  expect(await inside(`hostler exec box sh -c '${limits}'`)).toMatch(
    /^67108864\n90000 100000\n26\n.*ran out of memory.*exit 137$/s,
  );
  expect(
    await inside("hostler pause box; cat $(find /sys/fs/cgroup -path '*hostler-*/cgroup.freeze'); sync -f /opt"),
  ).toBe("box\n1\n");

  process.kill(agent.machineOf(host.id).init.pid, "SIGKILL");
  await expect.poll(async () => (await host.refresh()).status).toBe("error");
  await host.resume();

  expect(await inside("hostler resume box && hostler exec box cat /file")).toMatch(
    /^box\nkept\n.*its processes are gone\n$/,
  );
  expect(
    await inside("hostler rm box; find /sys/fs/cgroup -name 'hostler-*'; find /sys/block/loop*/ -name backing_file"),
  ).toBe("box\n");
});
