import { basename } from "node:path";
import { afterAll, afterEach, beforeAll, expect } from "vitest";
import { Cgroup } from "../../src/linux/cgroup.js";
import { findCgroupBase } from "../../src/linux/cgroup-layout.js";
import { MiB } from "../../src/wire/limits.js";
import { CLI, TestAgent } from "../support/agent.js";

/** docs/limits.md states this. */
const CAP_BYTES = 384 * MiB;
/** Node sizes its heap by a cap that it starts under, and this one comes later. */
const command = [process.execPath, "--max-old-space-size=192", CLI];

/** An agent that the kernel kills if it grows too much. Its sandboxes do not count. */
class CappedAgent extends TestAgent {
  cgroup = Cgroup.beneath(findCgroupBase(), `cap-${basename(this.root)}`);

  async start() {
    await super.start();
    expect(this.cgroup.has("memory")).toBe(true);
    this.cgroup.create();
    this.cgroup.limit({ memoryBytes: CAP_BYTES });
    await this.cgroup.add(this.process.pid);
    return this;
  }
}

/** One for the enclosing file, with a sandbox that must still work after each test. */
export function cappedAgent({ prepare, ...options } = {}) {
  const agent = new CappedAgent({ command, ...options });
  agent.servesOthers = async () => expect((await agent.bystander.exec("echo here")).stdout).toBe("here\n");
  beforeAll(async () => {
    await prepare?.();
    await agent.start();
    agent.bystander = await agent.hostler.create({ network: "none" });
  });
  afterEach(async () => {
    expect({ running: agent.running, kills: agent.cgroup.oomKills() }).toEqual({ running: true, kills: 0 });
    await agent.servesOthers();
  });
  afterAll(() => agent.dispose().finally(() => agent.cgroup.destroy()));
  return agent;
}
