// A copy of a home leaves the original alone, and a home that was moved works on.
import { execFileSync } from "node:child_process";
import { readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { isAlive } from "../../src/linux/processes.js";
import { ownAgent, TestAgent } from "../support/agent.js";
import { Declarations, ECHO_SERVER } from "../support/instances.js";
import { answerAt, furnish, makeOld, namesIn, runs } from "./support.js";

/** An agent whose home is not there yet. */
function homeless() {
  const agent = new TestAgent({ seeded: false });
  rmSync(agent.home, { recursive: true });
  return agent;
}

function copyOf(original) {
  const copy = homeless();
  execFileSync("cp", ["-a", original.home, copy.home]);
  return copy;
}

function disposeLater(agent) {
  onTestFinished(() => agent.dispose(), 120_000);
  return agent.start();
}

it.each(["runs", "has stopped", "was of the first release"])(
  "leaves the original alone, whose agent %s",
  async (state) => {
    const original = await ownAgent({ config: "[sandbox]\npool = 1" });
    const box = await furnish(original, "box");
    await box.sandbox.exec("sync");
    await (await original.hostler.create({ name: "resting" })).pause();
    const { router } = original;
    if (state !== "runs") await original.kill("SIGTERM");
    if (state === "was of the first release") makeOld(original.home);

    const copy = await disposeLater(copyOf(original));
    expect((await copy.cli(["ls"])).stderr).toMatch(/is a copy of .*, whose processes were left alone/);
    expect(await namesIn(copy)).toEqual(["box stopped", "resting paused"]);
    const twin = await copy.hostler.get("box");
    await twin.resume();
    expect((await twin.exec("cat /file /data/file; echo changed | tee /file >/data/file")).stdout).toBe("box\nbox\n");
    for (const sandbox of await copy.hostler.list()) await sandbox.destroy();
    await copy.restart("SIGTERM");
    expect((await copy.cli(["ls"])).stderr).toBe("");

    expect([runs(box), isAlive(router), await answerAt(box.port)]).toEqual([true, true, "box\n"]);
    if (state !== "runs") await original.start();
    expect(await namesIn(original)).toEqual(["box running", "resting paused"]);
    expect((await box.sandbox.exec("cat /data/file")).stdout).toBe("box\n");
    // Both homes know these machines' keys, so the copy's check for leftovers would find the original's.
    for (const sandbox of await original.hostler.list()) await sandbox.destroy();
    await original.kill("SIGTERM");
  },
);

it("runs no copy that has the original's servers, until it takes the original's place", async () => {
  const original = await ownAgent();
  const declared = new Declarations(original);
  const game = await declared.started("game", { script: ECHO_SERVER });
  const pids = declared.pids("game");
  const copy = copyOf(original);
  const refusal = /is a copy of .*, and would act on the same instances. Nothing has been touched/;
  expect((await copy.cli(["ls"])).stderr).toMatch(refusal);
  expect((await copy.cli(["state", "take-over"])).code).toBe(0);
  expect((await copy.cli(["ls"])).stderr).toMatch(refusal);
  expect(declared.pids("game")).toEqual(pids);

  await game.stop();
  await original.kill("SIGTERM");
  await disposeLater(copy);
  await expect.poll(async () => (await copy.hostler.instances.get("game")).info.state).toBe("running");
});

it.each(["renamed", "renamed by the first release", "moved to another filesystem"])("works on when %s", async (how) => {
  const first = await new TestAgent().start();
  onTestFinished(() => first.dispose(), 120_000);
  const box = await furnish(first, "box");
  const asleep = await furnish(first, "asleep");
  await asleep.sandbox.pause();
  const declared = new Declarations(first);
  await declared.started("game", { script: ECHO_SERVER });
  const pids = declared.pids("game");
  await first.kill("SIGTERM");
  if (how.endsWith("release")) makeOld(first.home);

  const isRenamed = how.startsWith("renamed");
  const moved = isRenamed ? homeless() : copyOf(first);
  if (isRenamed) renameSync(first.home, moved.home);
  else rmSync(first.home, { recursive: true });
  await disposeLater(moved);
  const sandbox = await moved.hostler.get("box");
  expect([runs(box), (await moved.cli(["ls"])).stderr]).toEqual([isRenamed, ""]);
  if (isRenamed) {
    await expect.poll(() => answerAt(box.port)).toBe("box\n");
    expect(declared.pids("game")).toEqual(pids);
    process.kill(box.init.pid, "SIGKILL");
  } else await expect.poll(() => declared.pids("game").filter((pid) => !pids.includes(pid)).length).toBe(1);

  await expect.poll(async () => (await sandbox.refresh()).status).toBe("error");
  await sandbox.resume();
  await sandbox.exec("cat /file >>/data/file");
  expect(readFileSync(join(moved.home, "volumes/box-data/data/file"), "utf8")).toBe("box\nbox\n");
  const woken = await moved.hostler.get("asleep");
  await woken.resume();
  expect((await woken.exec("cat /file")).stdout).toBe("asleep\n");
});

it("leaves a renamed home's network alone when a copy takes its old path", async () => {
  const first = await new TestAgent().start();
  onTestFinished(() => first.dispose(), 120_000);
  const box = await furnish(first, "box");
  await first.kill("SIGTERM");
  const renamed = homeless();
  renameSync(first.home, renamed.home);
  execFileSync("cp", ["-a", renamed.home, first.home]);
  await first.start();
  await (await first.hostler.get("box")).destroy();
  await (await first.hostler.create()).destroy();
  expect([runs(box), await answerAt(box.port)]).toEqual([true, "box\n"]);
  await (await (await disposeLater(renamed)).hostler.get("box")).destroy();
});
