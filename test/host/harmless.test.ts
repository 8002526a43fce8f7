// The first command on a host that is shaped like an ordinary one.
import { execFileSync } from "node:child_process";
import { mkdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { hostChanges } from "../../scripts/host-state.js";
import { isolated } from "../../scripts/workbench.js";
import { makeFolders, makeFoldersSync } from "../../src/linux/folders.js";
import { CLI, capture, scratch } from "../support/agent.js";

const WATCHED = [process.execPath, "--import=tsx", "scripts/watch-host.ts"];

/** Runs `prepare`, and then `script` with the host compared before and after. `$0` is a scratch folder. */
function onOwnHost(prepare, script) {
  const folder = scratch();
  const env = { ...process.env, HOSTLER_HOME: join(folder, "home") };
  mkdirSync(env.HOSTLER_HOME);
  writeFileSync(join(env.HOSTLER_HOME, "hostler.toml"), "[sandbox]\npool = 0");
  const hostler = `hostler() { timeout 90 "${process.execPath}" "${CLI}" "$@"; }`;
  const watched = [...WATCHED, "sh", "-c", `${hostler}\n${script}`, folder];
  return capture(isolated(["sh", "-ec", `${prepare}\nexec "$@"`, folder, ...watched]), { env });
}

it("leaves shared mounts alone as root beside Docker's firewall", async () => {
  const result = await onOwnHost(
    `iptables -P FORWARD DROP
     mkdir "$0/data"; mount -t tmpfs data "$0/data"; mkdir "$0/data/nested"; mount -t tmpfs nested "$0/data/nested"`,
    `hostler run --image minimal -- echo hi
     grep -c "slirp4netns beyond it" "$HOSTLER_HOME/agent.log"
     hostler shutdown 2>/dev/null >&2`,
  );
  expect(result).toMatchObject({ code: 0, stdout: "hi\n1\n", stderr: "" });
});

describe("the comparison of a host", () => {
  it.each([
    ['umount "$0/data"', /^- mount: .*\/data /m],
    ['mount --make-private "$0/data"', /^- mount: .*\/data .* shared:/m],
    ["iptables -P FORWARD DROP", /^\+ rule: .*policy drop/m],
    ["echo 5 > /proc/sys/net/ipv4/ip_default_ttl", /^\+ sysctl: .*ip_default_ttl = 5$/m],
    ["chown 5 /dev/net/fake", /^\+ device: \/dev\/net\/fake .* owner 5:0/m],
  ])("notices %s", async (harm, report) => {
    const prepare =
      'mkdir "$0/data"; mount -t tmpfs data "$0/data"; mount -t tmpfs net /dev/net; mknod /dev/net/fake c 1 3';
    const { code, stderr } = await onOwnHost(prepare, harm);
    expect(stderr).toMatch(report);
    expect(code).toBe(1);
  });

  it("counts a repeated mount, and passes over the settings of a module that was loaded", () => {
    expect(hostChanges(["mount: a", "mount: a"], ["mount: a", "sysctl: new = 1"])).toEqual(["- mount: a"]);
  });
});

describe.each([
  ["at once", async (...args) => makeFoldersSync(...args)],
  ["on the thread pool", makeFolders],
])("making folders %s", (_, make) => {
  it("fails where Node's own would spin", async () => {
    await expect(make("/proc/absent/child")).rejects.toMatchObject({ code: "ENOENT" });
  });

  it("makes each level with the mode, and says whether it made any", async () => {
    const top = join(scratch(), "a");
    expect(await make(join(top, "b/c"), 0o710)).toBe(true);
    expect(await make(join(top, "b/c"))).toBe(false);
    expect(statSync(top).mode & 0o777).toBe(0o710);
    execFileSync("touch", [join(top, "file")]);
    await expect(make(join(top, "file"))).rejects.toMatchObject({ code: "EEXIST" });
  });
});
