import { spawnSync } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { compareVersions } from "../../src/cli/doctor.js";
import { checkKernel } from "../../src/host/diagnose.js";
import { findProgram, TOOLS } from "../../src/linux/packages.js";
import { reasonIn } from "../../src/linux/tool.js";
import { CLI, ownAgent, scratch } from "../support/agent.js";

it("names every program that a bare machine lacks, with the command that installs it", async () => {
  const bin = join(scratch(), "bin");
  mkdirSync(bin);
  symlinkSync(findProgram("false"), join(bin, "apt-get"));
  // The sbin folders are searched whatever the PATH.
  const bare = 'for each in /usr/local/sbin /usr/sbin /sbin; do mount -t tmpfs bare $each; done; PATH=$0 exec "$@"';
  const agent = await ownAgent({ command: ["unshare", "--mount", "sh", "-c", bare, bin, process.execPath, CLI] });
  const { code, stdout } = await agent.cli(["doctor", "--json"]);
  const rows = JSON.parse(stdout).map(({ name, status, detail }) => `${name}: ${status}: ${detail}`);
  const named = rows.flatMap((row) =>
    /: ([^:]*) must be installed for .*; run: apt-get install /.exec(row)?.[1].split(", "),
  );
  // crun stands for runc, and root needs no newuidmap.
  expect([code, TOOLS.filter((tool) => !named.includes(tool))]).toEqual([1, ["runc", "newuidmap"]]);
  expect(rows).toContain(
    "hub: limited: nats-server, setpriv must be installed for a hub that is given no --nats; run: apt-get install -y --no-install-recommends nats-server util-linux",
  );
  expect(rows.join("\n")).toMatch(/^Steam: limited: steamcmd must be installed/m);

  symlinkSync(findProgram("setpriv"), join(bin, "setpriv"));
  const backups = async (version) => {
    writeFileSync(join(bin, "restic"), `#!/bin/sh\necho restic ${version} compiled with go1.19\n`, { mode: 0o755 });
    const { checks } = await agent.hostler.rpc.host.diagnose({});
    return checks.map(({ detail }) => detail).filter((detail) => detail.includes("restic"));
  };
  expect(await backups("0.9.6")).toEqual(["restic 0.9.6 is too old; install 0.14 or later"]);
  expect(await backups("0.14.0")).toEqual([]);
  expect(await backups("1.0.0")).toEqual([]);
});

async function doctorWith(programs) {
  const bin = scratch();
  for (const [name, script] of Object.entries(programs))
    writeFileSync(join(bin, name), `#!/bin/sh\n${script}\nexec ${findProgram(name)} "$@"`, { mode: 0o755 });
  const agent = await ownAgent({ command: ["env", `PATH=${bin}:${process.env.PATH}`, process.execPath, CLI] });
  const { checks } = await agent.hostler.rpc.host.diagnose({});
  expect(await agent.hostler.list()).toEqual([]);
  return checks.map(({ name, status, detail }) => `${name}: ${status}: ${detail}`).join("\n");
}

it("finds out that programs which are installed do not work", async () => {
  const said = await doctorWith({
    crun: 'case "$*" in *" run "*) echo "crun: seccomp is too old" >&2; exit 1; esac',
    bwrap: '[ "$1" = --version ] || { echo "bwrap: setting up uid map: Permission denied" >&2; exit 1; }',
    slirp4netns: '[ "$1" = --version ] || { echo "cannot open the tap" >&2; exit 1; }',
    "nats-server": 'echo "libmissing.so: cannot open shared object file" >&2; exit 127',
  });
  expect(said).toMatch(/^host image: missing: could not start the container: crun: seccomp is too old$/m);
  expect(said).toMatch(/^restore tests: limited: .*\(bwrap: setting up uid map: Permission denied\); check/m);
  expect(said).toMatch(/^uplink: limited: .*cannot open the tap$/m);
  expect(said).toMatch(/^hub: limited: could not start nats-server .*libmissing/m);
  expect(said).toMatch(/^OCI images: ok/m);
});

it.each([
  ["throws", 'require("node:fs").readFileSync("/absent")', /ENOENT: no such file or directory, open '\/absent'$/],
  ["aborts", 'console.error("cannot load a module"); process.abort()', /^cannot load a module$/],
])("finds the reason above the stack trace of a Node that %s", (_, script, reason) => {
  const { stderr } = spawnSync("sh", ["-c", 'ulimit -c 0; exec "$0" -e "$1"', process.execPath, script]);
  expect(reasonIn(`${stderr}`)).toMatch(reason);
});

it.each([
  ["4.19.0-27-amd64", "missing"],
  ["5.10.0", "missing"],
  ["5.12-rc1", "ok"],
  ["6.1.0-18-amd64", "ok"],
])("judges the kernel %s", (version, status) => expect(checkKernel(version).status).toBe(status));

it("tells of an agent that an upgrade has left behind", () => {
  expect(compareVersions("0.2.0", "0.2.0").status).toBe("ok");
  expect(compareVersions("0.1.0", "0.2.0")).toMatchObject({
    status: "limited",
    detail: expect.stringContaining("hostler shutdown"),
  });
});
