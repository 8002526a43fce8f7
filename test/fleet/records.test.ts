// What a hub writes down around a call to a host, where the test must choose the moment at which that call fails.
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { stateCalls } from "../../src/hub/api/desired-state.js";
import { placeResized } from "../../src/hub/placement/growth.js";
import { openDatabase } from "../../src/hub/store/database.js";
import { usageOf } from "../../src/hub/store/teams.js";
import { HostlerError } from "../../src/wire/errors.js";
import { scratch } from "../support/agent.js";

async function databaseWith(rows) {
  const database = await openDatabase(join(scratch(), "hub.db"), {});
  onTestFinished(() => database.destroy());
  for (const [table, values] of Object.entries({ hosts: { id: "h", team: "default" }, ...rows }))
    await database.insertInto(table).values(values).execute();
  return database;
}

it("holds a rollback to a larger template to the quota, and gives the room back if it fails", async () => {
  const sandbox = { host: "h", id: "s", kind: "sandbox", team: "blue", cpus: 1, memory_mb: 512 };
  const template = (name, memory_mb) => ({
    host: "h",
    kind: "template",
    team: "blue",
    name,
    cpus: 1,
    memory_mb,
    fixed: 1,
  });
  const database = await databaseWith({
    teams: { name: "blue", memory_mb: 1024 },
    workloads: sandbox,
    assets: [template("fits", 1024), template("huge", 2048)],
  });
  const used = async () => (await usageOf(database, "blue")).memory_mb;
  const refuse = () => Promise.reject(new Error("the host refused"));

  await expect(placeResized({ database }, sandbox, "huge", refuse)).rejects.toThrow(/quota of 1024 MB/);
  await expect(placeResized({ database }, sandbox, "fits", refuse)).rejects.toThrow("the host refused");
  expect(await used()).toBe(512);
  expect(await placeResized({ database }, sandbox, "fits", used)).toBe(1024);
  expect(await used()).toBe(1024);
});

it("keeps the desired state of an apply whose caller left while the host was taking it", async () => {
  const database = await databaseWith({});
  const host = { apply: async ({ dryRun }) => (dryRun ? {} : Promise.reject(new HostlerError("cancelled", "gone"))) };
  const { apply } = stateCalls({ hub: { database }, ownHost: async () => ({ id: "h" }), on: () => host });

  await expect(apply({ text: "# new" }, {})).rejects.toMatchObject({ code: "cancelled" });
  expect(await database.selectFrom("hosts").select(["desired", "desired_revision"]).execute()).toEqual([
    { desired: "# new", desired_revision: 1 },
  ]);
});

it("replaces no stored text but the one that was there at the preview", async () => {
  const database = await databaseWith({});
  let hostPlan = "first";
  let nextPlan = "first";
  const host = {
    apply: async ({ dryRun, plan }) => {
      if (plan && plan !== hostPlan) throw new HostlerError("conflict", "the plan has changed");
      const answer = dryRun ? { plan: hostPlan } : {};
      hostPlan = nextPlan;
      return answer;
    },
  };
  const hub = { database, switchboard: { nudge: async () => {} } };
  const { apply } = stateCalls({ hub, ownHost: async () => ({ id: "h" }), on: () => host });
  const stored = () => database.selectFrom("hosts").select(["desired", "desired_revision"]).executeTakeFirst();
  const preview = async () => ({ text: "# mine", plan: (await apply({ text: "# mine", dryRun: true }, {})).plan });

  const outdated = await preview();
  await apply({ text: "# theirs" }, {});
  await expect(apply(outdated, {})).rejects.toThrow(/another desired state has been stored/);

  // The host changes between the hub's last look and the apply itself.
  const overtaken = await preview();
  nextPlan = "second";
  await expect(apply(overtaken, {})).rejects.toThrow("the plan has changed");
  expect(await stored()).toEqual({ desired: "# theirs", desired_revision: 1 });

  await apply(await preview(), {});
  expect(await stored()).toEqual({ desired: "# mine", desired_revision: 2 });
});
