// A home that cannot be written says why.
import { execFileSync } from "node:child_process";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { TestAgent } from "../support/agent.js";

const run = (program, ...args) => execFileSync(program, args, { stdio: "pipe" });

/** Its home is a small ext4 filesystem of its own. */
async function agentOnDisk(errors) {
  const agent = new TestAgent({ seeded: false });
  const image = join(agent.root, "disk");
  run("truncate", "-s", "900M", image);
  run("mkfs.ext4", "-q", "-N", "2000", "-e", "remount-ro", image);
  run("mount", "-o", "loop", image, agent.home);
  agent.configure("[sandbox]\npool = 0");
  onTestFinished(async () => {
    if (agent.running) await agent.kill("SIGTERM");
    run("umount", "--lazy", agent.home);
    await agent.dispose({ errors });
  });
  await agent.start();
  await (await agent.hostler.create({ network: "none" })).destroy();
  await expect.poll(() => agent.machines()).toEqual([]);
  return agent;
}

it("names a want of inodes, and a disk that has become read-only", async () => {
  const agent = await agentOnDisk([]);
  const create = () => agent.cli(["create", "--image", "minimal", "--net", "none"]);
  const filler = join(agent.home, "filler");
  mkdirSync(filler);
  expect(() => {
    for (let file = 0; file < 3000; file++) writeFileSync(join(filler, `${file}`), "");
  }).toThrow(/ENOSPC/);
  expect((await create()).stderr).toMatch(/has run out of inodes/);
  expect(await agent.cli(["doctor"])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/missing .*out of inodes/),
  });
  // With a few, it is one of the tools that fails.
  for (let file = 0; file < 4; file++) rmSync(join(filler, `${file}`));
  expect((await create()).stderr).toMatch(/has run out of inodes/);
  rmSync(filler, { recursive: true });

  // As the kernel does after a disk error.
  run("mount", "-o", "remount,abort", agent.home);
  const readOnly = /is read-only; look for disk errors/;
  expect((await create()).stderr).toMatch(readOnly);
  expect(await agent.cli(["doctor"])).toMatchObject({ code: 1, stdout: expect.stringMatching(readOnly) });
  await agent.kill("SIGTERM");
  for (const command of ["ls", "agent"]) expect((await agent.cli([command])).stderr).toMatch(readOnly);
});
