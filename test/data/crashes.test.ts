// The agent is killed at every step of each procedure. The long run also kills it just after each.

import { existsSync, readdirSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { untilState } from "../support/instances.js";
import { itInLongRun } from "../support/long.js";
import { GUEST, SERVER, sharedSite, signed } from "../support/site.js";

const site = sharedSite();
const { backups, jobs, images } = site.hostler;
const entries = (path) => (existsSync(path) ? readdirSync(path) : []);

/** Nothing is half done, and nothing is left over. */
async function untilTidy() {
  const { root, home } = site.agent;
  const left = () => [
    ...entries(root).filter((name) => name.startsWith(".hostler")),
    ...["staging", "restore-tests"].flatMap((folder) => entries(join(home, folder))),
    ...entries(join(home, "instances")).filter((name) => name.startsWith("test.")),
    ...site.agent.journal(),
  ];
  await expect.poll(left).toEqual([]);
}

it("leaves a guest's root, volume and disk all old or all new", async () => {
  site.write("box/world", "");
  const instance = await site.declare("box", { ...GUEST, root: "box", volumes: ["extra:/extra"] });
  const fill = (word) =>
    site.sh("box", `rm -f /data/*; for f in /data/${word} /extra/f /own; do echo ${word} > $f; done`);
  await fill("saved");
  await site.backUp("box");
  const outcomes = new Set();
  const steps = await site.killingAtEveryStep({
    arrange: () => fill("live"),
    act: () => backups.restore("box", { confirm: true }),
    check: async (killed) => {
      await untilTidy();
      await untilState(instance, "running");
      const found = await site.sh("box", "cat /data/* /extra/f /own");
      expect(["live\nlive\nlive\n", "saved\nsaved\nsaved\n"]).toContain(found);
      if (killed) outcomes.add(found);
    },
  });
  expect([steps > 6, outcomes.size]).toEqual([true, 2]);
  await instance.remove({ confirm: true });
  site.instances.delete("box");
}, 300_000);

it("runs a signed restore exactly once", async () => {
  // What the server writes after a restore would be gone after a second one.
  const instance = await site.declare("once", { executable: "sh", args: ["-c", "echo >> starts; exec sleep 1d"] });
  await site.backUp("once");
  const restores = async () => (await instance.logs()).filter((line) => line.includes("restored from")).length;
  let job;
  let before;
  await site.killingAtEveryStep({
    arrange: async () => {
      site.write("once/world", "ruined\n");
      [job, before] = [signed(await jobs.draft("restore", "once")), await restores()];
    },
    act: () => jobs.submit(...job),
    check: async () => {
      expect(await jobs.submit(...job)).toMatchObject({ state: "succeeded" });
      expect(site.read("once/world")).toBe("first\n");
      site.write("once/world", "since\n");
      expect(await jobs.submit(...job)).toMatchObject({ state: "succeeded", repeated: true });
      await untilTidy();
      expect(site.read("once/world")).toBe("since\n");
      // A kill just after the commit costs the console its line.
      expect((await restores()) - before).toBeOneOf([0, 1]);
    },
  });
});

it("unquiesces after a backup, and tears a restore test down", async () => {
  await site.declare("still", {
    ...SERVER,
    backup: { storage: "near", before: "touch ../frozen", after: "rm -f ../frozen" },
  });
  await site.killingAtEveryStep({
    act: () => backups.create("still"),
    check: () => untilTidy().then(() => expect(existsSync(site.at("frozen"))).toBe(false)),
  });
  renameSync(site.at("still/world"), site.at("still/other"));
  await site.backUp("still");
  await site.killingAtEveryStep({ act: () => backups.test("still"), check: untilTidy });
  expect(entries(join(site.agent.home, "keepers")).sort()).toEqual(["once", "still"]);
});

itInLongRun("ends a failed update of an image with the old image and the old data", { timeout: 600_000 }, async () => {
  await images.build("broken", { from: "minimal", cmd: ["sh", "-c", "echo ruined > /data/file; exit 4"] });
  const app = { network: "none", volumes: ["app:/data"] };
  await images.build("sound", { from: "minimal", cmd: ["sleep", "1d"] });
  const instance = await site.declare("app", { ...app, image: "sound" });
  await site.sh("app", "echo whole > /data/file");
  await site.killingAtEveryStep({
    // A label of its own makes each attempt a new one.
    arrange: (edge) =>
      site.instances.set("app", { ...site.instances.get("app"), image: "broken", env: { ATTEMPT: `${edge}` } }),
    act: () => site.apply(),
    check: async () => {
      await expect
        .poll(() => instance.refresh())
        .toMatchObject({ state: "running", image: "sound", detail: expect.stringMatching(/rolled back/) });
      await untilTidy();
      expect(await site.sh("app", "cat /data/file")).toBe("whole\n");
    },
  });
});
