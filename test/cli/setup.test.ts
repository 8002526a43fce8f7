// Set-up on a machine that lacks the OCI runtime. The package manager here is a stand-in that only links it into place.
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { findProgram } from "../../src/linux/packages.js";
import { capture, ownAgent, scratch } from "../support/agent.js";

async function bareMachine(manager) {
  const folder = scratch();
  const bin = join(folder, "bin");
  mkdirSync(bin);
  for (const name of readdirSync("/usr/bin")) {
    if (!["crun", "runc", "busybox", "apt-get"].includes(name)) symlinkSync(join("/usr/bin", name), join(bin, name));
  }
  const install = `case "$*" in *crun*) ln -s ${findProgram("crun")} ${bin}/crun;; esac`;
  if (manager)
    writeFileSync(join(bin, manager), `#!/bin/sh\necho "$*" >> ${folder}/calls\necho noise\n${install}\n`, {
      mode: 0o755,
    });
  // runc is in an sbin folder, which is searched whatever the PATH.
  const agent = await ownAgent({ config: '[sandbox]\npool = 0\noci_runtime = "crun"', env: { PATH: bin } });
  return { agent, calls: () => readFileSync(join(folder, "calls"), "utf8") };
}

it.each([
  ["apt-get", "update -qq\ninstall -y --no-install-recommends crun -qq\n"],
  ["dnf", "install -y crun\n"],
  ["pacman", "-S --needed --noconfirm crun\n"],
])("installs only what the command needs with %s, and keeps it off standard output", async (manager, expected) => {
  const { agent, calls } = await bareMachine(manager);
  const result = await agent.cli(["run", "echo", "hi"], { env: { HOSTLER_SETUP: "auto" } });
  expect(result).toMatchObject({
    code: 0,
    stdout: "hi\n",
    stderr: expect.stringContaining("Hostler needs to install: crun"),
  });
  expect(calls()).toBe(expected);
});

it("prints the exact command where it may not, or cannot, install", async () => {
  const unasked = await (await bareMachine("dnf")).agent.cli(["run", "true"]);
  expect(unasked).toMatchObject({ code: 125, stderr: expect.stringMatching(/run: dnf install -y crun\n$/) });
  const unknown = await (await bareMachine()).agent.cli(["run", "true"], { env: { HOSTLER_SETUP: "auto" } });
  expect(unknown.stderr).toMatch(/apt-get install .*crun +or +dnf install -y crun +or +pacman -S .*crun\n$/);
});

it.each([
  ["n", 125],
  ["y", 0],
])("asks first on a terminal, and heeds the answer %s", async (answer, code) => {
  const { agent } = await bareMachine("dnf");
  const env = { ...agent.env, HOSTLER_SETUP: "auto" };
  const running = capture(["script", "-qec", `${agent.command.join(" ")} run true`, "/dev/null"], { env, input: null });
  await expect.poll(running.printed).toContain("Install now?");
  running.child.stdin.write(`${answer}\n`);
  expect((await running).code).toBe(code);
});
