// Faults that are planted behind the model's back, to show that each check can fail.
import { execFileSync, spawn } from "node:child_process";
import { mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { sendSignal } from "../src/linux/processes.js";
import { until } from "../src/wire/deadline.js";
import { SandboxSubject } from "./sandbox.js";
import { ServerSubject } from "./server.js";
import { STORAGE } from "./site.js";
import { guestOf } from "./victims.js";
import { World } from "./world.js";

const SHORT_PATIENCE_MS = 500;

export async function plantInWorkloads(world: World): Promise<void> {
  const { site, agent, tally, hostler } = world;
  const harm = async (
    plant: (subject: SandboxSubject, pid: number) => Promise<unknown>,
    judge = world,
  ): Promise<void> => {
    const subject = new SandboxSubject(judge, await hostler.create({ network: "none" }));
    await tally.recording(() => plant(subject, guestOf(site, subject)?.pid ?? Number.NaN).then(() => subject.check()));
    await subject.sandbox.destroy();
  };
  await harm((subject) => subject.write("a", "kept").then(() => subject.sandbox.files.remove("/a")));
  await harm((subject) => subject.sandbox.pause());
  await harm((subject) => subject.sandbox.files.mkdir("/a").then(() => subject.write("a", "a folder is there")));
  await harm(async (_, pid) => sendSignal(pid, "SIGSTOP"), new World(site, agent, tally, SHORT_PATIENCE_MS));
  await harm(async (_, pid) => {
    for (const victim of [agent.pid, pid]) sendSignal(victim, "SIGKILL");
    await until({ ms: world.patienceMs, waitingFor: "the agent to die" }, () => !agent.exists);
    await agent.start();
  });

  const server = new ServerSubject(world, "planted", "process");
  await server.declare();
  await server.backUp();
  const snapshots = join(site.folder, STORAGE, "hostler/snapshots");
  for (const name of readdirSync(snapshots)) rmSync(join(snapshots, name));
  const twin = spawn("sleep", server.command.slice(1));
  await tally.recording(() => server.check());
  twin.kill("SIGKILL");
  await server.destroy();
}

export function plantLeaks({ site }: World, [cgroup = ""]: string[]): void {
  const image = join(site.home, "forgotten.ext4");
  writeFileSync(image, Buffer.alloc(1 << 20));
  execFileSync("mkfs.ext4", ["-qF", "-O", "^has_journal", image]);
  execFileSync("mount", ["-o", "loop", image, join(site.home, "volumes")]);
  execFileSync("nft", ["add", "table", "ip", "forgotten"]);
  mkdirSync(join(cgroup, "forgotten"));
  spawn("unshare", ["--uts", "sleep", "1d"], { stdio: "ignore" }).unref();
}
