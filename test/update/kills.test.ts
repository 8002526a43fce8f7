import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, it } from "vitest";
import { INSTALLED } from "../../scripts/release-fixtures.js";
import { until } from "../../src/wire/deadline.js";
import { CLI, scratch } from "../support/agent.js";
import { first, migrating, site } from "./site.js";

it("resumes or rolls back after a kill at each step", async () => {
  const marks = scratch();
  const { origin, agent, configure, status, slots } = await site();
  const env = { ...agent.env, KILLED_AT: marks, NODE_OPTIONS: `--require ${resolve("test/update/kill-at-steps.cjs")}` };
  /** Starts the warden again whenever it has died, as systemd would. */
  const supervise = (done) =>
    until({ ms: 100_000, waitingFor: "the update" }, async () => {
      if (!agent.running) agent.process = spawn(process.execPath, [CLI, "agent"], { env, stdio: "ignore" });
      const now = await status();
      return now.version && (await done(now)) && now;
    });
  const begin = (url) => agent.hostler.rpc.updates.beginUpdate({ url }).catch(() => {});
  const update = async (version, edit) => {
    const url = origin.publish(version, edit);
    await supervise(() => begin(url));
    return supervise(({ last }) => last?.version === version);
  };
  const steps = [
    "record attempt",
    "record outcome",
    "record staged",
    "record trying",
    "remove trial",
    "replace current",
  ];
  await supervise(() => true);
  const sandbox = await agent.hostler.create({ network: "none" });
  await sandbox.start("exec sleep 900", { tag: "witness" });

  const crashOnceOpen = (text) => migrating(text).replace("const ids = new UserNamespace();", "process.exit(3);$&");
  expect(await update("9.0.0", crashOnceOpen)).toMatchObject({
    version: INSTALLED,
    last: { detail: "it exited with code 3; the state is as it was before" },
  });
  expect(readdirSync(marks)).toEqual([...steps, "record reverting", "remove current", "replace state.db"].sort());

  const fatal = first('process.kill(process.ppid, "SIGKILL");');
  expect((await update("9.1.0", fatal)).last.detail).toMatch(/cut short 3 times/);

  for (const step of steps) rmSync(join(marks, step));
  expect(await update("9.2.0")).toMatchObject({ version: "9.2.0", last: { state: "committed" } });
  await supervise(() => steps.every((step) => readdirSync(marks).includes(step)));

  // A shutdown on trial is no failure, and the next start takes the trial up.
  configure({ health_window: "1h" });
  await supervise(() => begin(origin.publish("9.3.0")));
  await supervise(({ version }) => version === "9.3.0");
  const exited = once(agent.process, "exit");
  await agent.hostler.rpc.host.shutdown({});
  expect(await exited).toEqual([0, null]);
  expect(await supervise(() => true)).toMatchObject({ version: "9.3.0", underWay: { state: "trying" } });
  process.kill((await agent.hostler.info()).pid, "SIGKILL");
  await supervise(({ version }) => version === "9.2.0");

  // As if the installed package had been upgraded past the slot.
  const { slot } = await status();
  await agent.kill("SIGTERM");
  renameSync(join(agent.home, "update/slots", slot), join(agent.home, "update/slots/0.0.1_old"));
  rmSync(join(agent.home, "update/current"));
  symlinkSync("slots/0.0.1_old", join(agent.home, "update/current"));
  await agent.start();
  expect(await status()).toMatchObject({ version: INSTALLED, slot: "", rolledBack: ["9.0.0", "9.1.0", "9.3.0"] });
  await expect.poll(slots).toEqual([]);
  expect(await sandbox.processes()).toMatchObject([{ tag: "witness", running: true }]);
});
