// A database that is lost, damaged or out of date costs no workload and no data.
import { copyFileSync, existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { expect, it, onTestFinished } from "vitest";
import { faultOf } from "../../src/agent/home/database-files.js";
import { Store } from "../../src/core/store.js";
import { openDatabase as openHubDatabase } from "../../src/hub/store/database.js";
import { ownAgent, scratch } from "../support/agent.js";
import { Declarations, ECHO_SERVER } from "../support/instances.js";
import { answerAt, furnish, makeOld, namesIn, runs, setAsideIn } from "./support.js";

const databaseOf = ({ home }) => join(home, "state.db");
const fileFrom = async (agent, template) => {
  const sandbox = await agent.hostler.create({ template, network: "none" });
  return (await sandbox.exec("cat /file").finally(() => sandbox.destroy())).stdout;
};

/** Removing a snapshot collects unused data at once. */
async function collect(sandbox, agent) {
  await sandbox.snapshot("passing");
  await agent.hostler.templates.remove("passing");
}

function copyOf(agent) {
  const path = join(scratch(), "older.db");
  const database = new Database(databaseOf(agent));
  database.exec(`VACUUM INTO '${path}'`);
  database.close();
  return path;
}

it("touches nothing while the database is damaged or missing, and has everything once it is restored", async () => {
  const agent = await ownAgent();
  const box = await furnish(agent, "box");
  await box.sandbox.snapshot("saved");
  const paused = await agent.hostler.create({ name: "resting", network: "none" });
  await paused.pause();
  const declared = new Declarations(agent);
  await declared.started("game", { script: ECHO_SERVER });
  const pids = declared.pids("game");
  await agent.cli(["token", "create"]);
  await agent.kill("SIGTERM");

  const garbage = Buffer.alloc(8192, "x");
  writeFileSync(databaseOf(agent), garbage);
  rmSync(`${databaseOf(agent)}-wal`, { force: true });
  const advice = /Nothing has been stopped or deleted, and the home holds 2 machines. Run "hostler state restore"/;
  expect(await agent.cli(["ls"])).toMatchObject({ code: 125, stderr: expect.stringMatching(advice) });
  renameSync(databaseOf(agent), join(agent.root, "away"));
  expect(await agent.cli(["doctor"])).toMatchObject({ code: 1, stdout: expect.stringContaining("(it is missing)") });
  expect(existsSync(databaseOf(agent))).toBe(false);

  renameSync(join(agent.root, "away"), databaseOf(agent));
  writeFileSync(join(agent.root, "bad"), garbage);
  expect((await agent.cli(["state", "restore", join(agent.root, "bad")])).stderr).toMatch(/cannot restore/);
  expect((await agent.cli(["state", "restore"])).code).toBe(0);
  expect([setAsideIn(agent.home, "state.db"), statSync(databaseOf(agent)).mode & 0o777]).toEqual([[garbage], 0o600]);
  await agent.start();
  expect((await agent.cli(["state", "restore"])).stderr).toMatch(/first run "hostler shutdown"/);
  expect(await namesIn(agent)).toEqual(["box running", "resting paused"]);
  expect([await answerAt(box.port), await fileFrom(agent, "saved")]).toEqual(["box\n", "box\n"]);
  expect([declared.pids("game"), (await agent.hostler.rpc.host.listTokens({})).tokens.length]).toEqual([pids, 1]);
  expect((await agent.cli(["ls"])).stderr).toBe("");

  await agent.kill();
  expect((await agent.cli(["state", "reset"])).code).toBe(0);
  await agent.start();
  expect((await agent.cli(["ls"])).stderr).toMatch(
    /brought up to date .*\(2 workloads, 1 instance, 1 snapshot, 1 token\)/,
  );
  expect([await answerAt(box.port), declared.pids("game")]).toEqual(["box\n", pids]);
});

it("notices a database that is deleted under it, and goes on copying", async () => {
  const agent = await ownAgent({ errors: [/lost the database's file/] });
  const before = await agent.hostler.create({ name: "before", network: "none" });
  rmSync(databaseOf(agent));
  expect((await agent.cli(["ls"])).stderr).toMatch(/state.db has been removed/);
  await agent.hostler.create({ name: "after", network: "none" });
  const copy = join(agent.home, "state-copy.db");
  await agent.hostler.rpc.host.createToken({ label: "made-after-the-loss" });
  await expect.poll(() => existsSync(copy) && readFileSync(copy).includes("made-after-the-loss")).toBe(true);
  await agent.kill();
  expect((await agent.cli(["agent"])).stderr).toMatch(/it is missing/);
  await agent.cli(["state", "restore"]);
  await agent.start();
  expect(await namesIn(agent)).toEqual(["before running", "after running"]);
  expect((await before.exec("echo here")).stdout).toBe("here\n");
});

it.each(["by hand, beside a stale log", "by the command"])(
  "deletes nothing for an older copy put back %s",
  async (how) => {
    const agent = await ownAgent();
    const old = await agent.hostler.create({ name: "old", network: "none" });
    const gone = await agent.hostler.create({ name: "gone", network: "none" });
    await old.snapshot("saved");
    const { host } = agent.hostler.rpc;
    await host.createToken({});
    const forking = old.fork(2);
    await expect.poll(() => agent.journal().some(({ copies }) => copies), { interval: 1 }).toBe(true);
    const older = copyOf(agent);
    await forking;
    await gone.destroy();
    await host.revokeToken({ id: (await host.listTokens({})).tokens[0].id });
    const box = await furnish(agent, "box");
    await box.sandbox.snapshot("saved", { replace: true });
    await old.rollback("saved");
    await agent.kill();

    if (how === "by the command") await agent.cli(["state", "restore", older]);
    else copyFileSync(older, databaseOf(agent));
    await agent.start();
    await collect(box.sandbox, agent);
    expect((await namesIn(agent)).sort()).toEqual([" running", " running", "box running", "old running"]);
    expect([await answerAt(box.port), await fileFrom(agent, "saved")]).toEqual(["box\n", "box\n"]);
    expect((await old.exec("cat /file")).stdout).toBe("box\n");
    expect((await agent.hostler.rpc.host.listTokens({})).tokens).toEqual([]);
  },
);

it("keeps what no record names, until its database is back or it is discarded", async () => {
  const agent = await ownAgent();
  // After a failure, nothing else would end them.
  onTestFinished(() => agent.cli(["state", "discard", "--yes"]).then(() => {}));
  const box = await furnish(agent, "box");
  await box.sandbox.snapshot("saved");
  const declared = new Declarations(agent);
  await declared.started("game", { script: ECHO_SERVER });
  const pids = declared.pids("game");
  await agent.kill("SIGTERM");
  makeOld(agent.home);
  const original = copyOf(agent);
  const config = readFileSync(join(agent.home, "hostler.toml"), "utf8");
  agent.configure("[sandbox]\npool = 0");
  await agent.cli(["state", "reset"]);
  await agent.start();

  const found = /no record of 1 machine, 1 server, 1 part of a snapshot or image; nothing was stopped or deleted/;
  const [listing, doctor] = [await agent.cli(["ls"]), await agent.cli(["doctor"])];
  for (const said of [agent.log, listing.stderr, doctor.stdout]) expect(said).toMatch(found);
  await expect(agent.hostler.volumes.remove("box-data")).rejects.toThrow(/is in use by the machine/);
  await expect(furnish(agent, "box")).rejects.toThrow(/is in use by the machine/);
  // It gets the address that the first one had.
  const later = await furnish(agent, "later");
  await collect(later.sandbox, agent);
  expect([runs(box), declared.pids("game")]).toEqual([true, pids]);

  await agent.kill("SIGTERM");
  agent.configure(config);
  await agent.cli(["state", "restore", original]);
  await agent.start();
  expect(await namesIn(agent)).toEqual(["box running", "later running"]);
  await expect.poll(() => answerAt(box.port)).toBe("box\n");
  expect([await answerAt(later.port), await fileFrom(agent, "saved")]).toEqual(["later\n", "box\n"]);
  expect([declared.pids("game"), (await agent.cli(["state", "ls", "--json"])).stdout]).toEqual([pids, "[]\n"]);

  await agent.kill("SIGTERM");
  makeOld(agent.home);
  agent.configure("[sandbox]\npool = 0");
  await agent.cli(["state", "reset"]);
  await agent.start();
  expect([(await agent.cli(["state", "discard"])).code, runs(box)]).toEqual([125, true]);
  expect((await agent.cli(["state", "discard", "--yes"])).code).toBe(0);
  expect([runs(box), runs(later), declared.pids("game"), agent.machines()]).toEqual([false, false, [], []]);
  expect((await agent.cli(["ls"])).stderr).toBe("");
});

it("still removes the pool of an agent that lost its database", async () => {
  const agent = await ownAgent({ config: "[sandbox]\npool = 2" });
  await agent.hostler.create({ network: "none" });
  await expect.poll(() => agent.machines().length).toBe(3);
  await agent.kill();
  await agent.cli(["state", "reset"]);
  await agent.start();
  await expect.poll(() => agent.machines().length).toBe(1);
});

it("finds damage that opening the file would not", () => {
  const path = join(scratch(), "state.db");
  const store = new Store(path);
  for (let row = 0; row < 200; row++) store.table("workloads").put(`${row}`, { text: "x".repeat(200) });
  const sound = `${path}.sound`;
  store.copyTo(sound);
  store.close();
  const faultAfter = (damage) => {
    const copy = join(scratch(), "copy.db");
    writeFileSync(copy, damage(readFileSync(sound)));
    return faultOf(copy);
  };
  expect(faultAfter((bytes) => bytes)).toBeUndefined();
  expect(faultAfter((bytes) => bytes.subarray(0, 0))).toBe("it is empty");
  expect(faultAfter((bytes) => bytes.subarray(0, bytes.length / 2))).toMatch(/malformed|do not fit/);
  expect(faultAfter((bytes) => bytes.fill(0, bytes.length / 2, bytes.length / 2 + 8192))).toMatch(
    /malformed|do not fit/,
  );
  expect(
    faultAfter((bytes) => bytes.fill("!", bytes.lastIndexOf('{"text"'), bytes.lastIndexOf('{"text"') + 1)),
  ).toMatch(/garbled/);
});

it("starts no hub on a new database where one has run, and leaves the old one's log", async () => {
  const folder = scratch();
  for (const name of ["ca.pem", "hub.db-wal"]) writeFileSync(join(folder, name), "kept");
  await expect(openHubDatabase(join(folder, "hub.db"), {})).rejects.toThrow(/is missing or empty; put it back/);
  expect([existsSync(join(folder, "hub.db")), readFileSync(join(folder, "hub.db-wal"), "utf8")]).toEqual([
    false,
    "kept",
  ]);
});
