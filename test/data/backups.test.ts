import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { untilLogged, untilState } from "../support/instances.js";
import { SERVER, sharedSite } from "../support/site.js";

const site = sharedSite({ errors: [/could not (verify|read|restore).*no such file/] });
const { backups } = site.hostler;
const shell = (folder, script) => execFileSync("bash", ["-ec", script], { cwd: site.at(folder) });

it("brings back owners, modes, links, empty folders and odd names, and leaves what was excluded", async () => {
  const bulk = { source: "media", class: "bulk", backup: "far" };
  const instance = await site.declare("odd", {
    ...SERVER,
    volumes: [bulk],
    backup: { storage: "near", exclude: ["*.log", "/cache"] },
  });
  shell(
    "odd",
    `mkdir empty cache media deep; touch cache/a deep/x.log media/film $'new\\nline' $'\\xff-bytes' ./-dash 'a*'
    ln -s /nowhere dangling; ln world hard; mkfifo pipe; echo s > setuid; chown 1234:5678 setuid empty; chmod 4751 setuid; chmod 1700 empty`,
  );
  const made = (await backups.create("odd")).backups;
  expect(made.map(({ storage, volume }) => [storage, volume])).toEqual([
    ["near", ""],
    ["far", "./media"],
  ]);
  shell("odd", "touch cache/b deep/later.log media/sequel");
  const whole = site.tree("odd");

  shell("odd", "rm -r empty dangling setuid ./*bytes; echo ruined > world; touch stray");
  const refused = await site.agent.cli(["restore", "odd"]);
  expect(refused).toMatchObject({ code: 125, stderr: expect.stringContaining("confirm it with --yes") });
  expect(site.read("odd/world")).toBe("ruined\n");
  expect(await site.agent.cli(["restore", "odd", "--yes"])).toMatchObject({ code: 0, stdout: "odd\n" });
  expect(site.tree("odd")).toBe(whole);
  expect((await instance.refresh()).state).toBe("running");

  await backups.restore("odd", { from: made[1].id, confirm: true });
  expect(readdirSync(site.at("odd/media"))).toEqual(["film"]);
  await backups.restore("odd", { to: "twin" });
  expect([site.read("twin/world"), existsSync(site.at("twin/media"))]).toEqual(["first\n", false]);
  expect((await site.hostler.instances.get("twin")).info).toMatchObject({ state: "stopped", root: site.at("twin") });
  site.write("taken/precious", "x");
  await expect(backups.restore("odd", { to: "taken" })).rejects.toThrow(/data already/);
  await expect(site.hostler.instances.get("taken")).rejects.toMatchObject({ code: "not_found" });
  expect(readdirSync(site.agent.root).filter((name) => name.startsWith(".hostler"))).toEqual([]);
});

it("counts a backup as good only once it has started, apart from the live server, and never prunes that one", async () => {
  const health = `! touch ${site.at("escaped")} || [ ! -e ${site.at("lone/live-only")} ]`;
  const instance = await site.declare("lone", { ...SERVER, health, backup: { storage: "near", keep_last: 1 } });
  const good = await site.backUp("lone");
  site.write("lone/live-only", "");
  expect((await instance.refresh()).lastGoodBackupAt).toBeUndefined();
  expect(await site.agent.cli(["restore-test", "lone"])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("passed"),
  });
  expect(existsSync(site.at("escaped"))).toBe(false);

  rmSync(site.at("lone/world"));
  await site.backUp("lone");
  const bad = await site.backUp("lone");
  const failed = await site.agent.cli(["restore-test", "lone"]);
  expect(failed).toMatchObject({ code: 1, stdout: expect.stringMatching(/exited with code 3.*No such file/) });
  expect((await site.backups("lone")).map(({ id, verdict }) => [id, verdict])).toEqual([
    [bad, "failed"],
    [good, "good"],
  ]);
  expect(await site.agent.cli(["backup", "status", "lone"])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/\ds ago +\d+s ago .*restore test failed/),
  });
  expect((await instance.logs()).filter((line) => line.includes("started"))).toHaveLength(1);
  expect(readdirSync(join(site.agent.home, "restore-tests"))).toEqual([]);
});

it("refuses a folder that is missing or empty, prunes nothing for it, and says so", async () => {
  const volumes = [{ source: site.at("disk") }];
  site.write("disk/rows", "");
  await site.declare("gone", { state: undefined, volumes, backup: { storage: "near", keep_last: 1 } });
  const kept = await site.backUp("gone");
  rmSync(site.at("disk/rows"));
  await expect(backups.create("gone")).rejects.toThrow(/disk is empty/);
  renameSync(site.at("gone"), site.at("elsewhere"));
  await expect(backups.create("gone")).rejects.toThrow(/does not exist/);
  mkdirSync(site.at("gone"));
  await expect(backups.create("gone")).rejects.toThrow(/gone is empty/);
  expect((await site.backups("gone")).map(({ id }) => id)).toEqual([kept]);
  const { stdout } = await site.agent.cli(["doctor"]);
  expect(stdout).toMatch(/backup gone +missing +on near, the last 3 backups failed/);
  const audited = (await site.agent.cli(["audit"])).stdout;
  expect(audited.match(/backup +gone +failed: to near: /g)).toHaveLength(3);
  rmSync(site.at("gone"), { recursive: true });
  await backups.restore("gone", { confirm: true });
  expect(site.read("gone/world")).toBe("first\n");

  await site.declare("gone", { state: undefined }, { confirm: true });
  await expect(backups.restore("gone", { confirm: true })).rejects.toThrow(/no place for.*--to/);
  await backups.restore("gone", { to: "back" });
  expect(readdirSync(site.at("disk-back"))).toEqual(["rows"]);
});

it("neither backs a stack up without its volume, nor overwrites one unasked", async () => {
  const volume = site.at("engine/rows");
  const services = { db: { volumes: [{ type: "volume", source: "db", target: "/db" }] } };
  const model = JSON.stringify({ name: "stack", services, volumes: { db: { name: "stack_db" } } });
  const inspected = JSON.stringify([{ Name: "stack_db", Driver: "local", Mountpoint: volume }]);
  // It stands in for both the engine's client and compose.
  site.write(
    "engine/docker",
    `#!/bin/sh
    case "$*" in *config) echo '${model}';; "volume inspect"*) echo '${inspected}';;
      down) [ ! -e world ] || echo > ${site.at("engine/down")};;
      "volume ls"*) [ ! -e ${volume} ] || echo stack_db;; esac`,
  );
  chmodSync(site.at("engine/docker"), 0o755);
  site.write("engine/rows/row", "old");
  const env = { PATH: site.at("engine"), DOCKER_HOST: `unix://${site.at("engine/absent.sock")}` };
  await site.declare("stack", { state: undefined, docker_compose: { command: site.at("engine/docker") }, env });
  await site.backUp("stack");
  renameSync(volume, `${volume}.away`);
  await expect(backups.create("stack")).rejects.toThrow(/the volume "db" has gone/);

  site.write("engine/rows/row", "new");
  const { result } = await site.job("destroy", "stack", { arguments: { delete_folders: "true" } });
  site.instances.delete("stack");
  expect(result).toMatch(/kept, as are Docker's volumes/);
  expect(existsSync(site.at("engine/down"))).toBe(true);
  await expect(backups.restore("stack")).rejects.toThrow(/--yes/);
  expect(site.read("engine/rows/row")).toBe("new");
  await backups.restore("stack", { confirm: true });
  expect(site.read("engine/rows/row")).toBe("old");
});

it("takes the newest from the fastest tier that has it whole, and leaves the data alone if none has", async () => {
  await site.declare("tiers", { state: undefined, backup: { storage: ["far", "near"] } });
  const before = new Set(["near", "far"].flatMap(packs));
  await site.backUp("tiers");
  const tierOf = async (options) => (await backups.restore("tiers", { confirm: true, ...options })).tier;
  expect(await tierOf()).toBe("local");
  await site.backUp("tiers", { storage: "snapshot" });
  expect(await tierOf()).toBe("snapshot");
  await backups.remove((await site.backups("tiers"))[0].id, { confirm: true });

  const lose = (storage) => {
    for (const pack of packs(storage).filter((each) => !before.has(each))) {
      renameSync(pack, site.at(pack.slice(-64)));
      onTestFinished(() => renameSync(site.at(pack.slice(-64)), pack));
    }
    rmSync(join(site.agent.home, "backup/cache"), { recursive: true, force: true });
  };
  lose("near");
  await expect(backups.check("near", { readPercent: 0 })).rejects.toThrow();
  expect((await site.hostler.storage.list()).find(({ id }) => id === "near").detail).toMatch(/its check failed/);
  expect(await tierOf()).toBe("offsite");
  site.write("tiers/world", "newer\n");
  await expect(tierOf({ from: "near" })).rejects.toThrow();
  expect(site.read("tiers/world")).toBe("newer\n");
});

function packs(storage) {
  const data = site.at(storage, "hostler/data");
  return readdirSync(data, { recursive: true })
    .filter((name) => name.length > 64)
    .map((name) => join(data, name));
}

it("has a game save first, and always tells it to go on", async () => {
  const script = `echo ')! For help, type "help"'; while read -r line; do echo "got $line"
    case $line in "save-all flush") sleep 0.2; echo saved > world; echo "Saved the game";; stop) exit;; esac; done`;
  const instance = await site.declare("craft", { game: "minecraft", executable: "sh", args: ["-c", script] });
  await instance.ready();
  await site.backUp("craft");
  await untilLogged(instance, "got save-off\ngot save-all flush\nSaved the game\ngot save-on");
  await backups.restore("craft", { to: "crafted" });
  expect(site.read("crafted/world")).toBe("saved\n");

  await site.declare("hooks", {
    ...SERVER,
    backup: { storage: "near", before: "echo no room >&2; exit 9", after: "touch resumed" },
  });
  await expect(backups.create("hooks")).rejects.toThrow(/exited with code 9 \(no room\)/);
  expect([existsSync(site.at("hooks/resumed")), await site.backups("hooks")]).toEqual([true, []]);
});

it("starts no second copy during a backup, whether the server was stopped for it or has crashed", async () => {
  const counted = {
    executable: "sh",
    args: ["-c", `echo start >> ${site.at("starts")}; read -r _; exit 1`],
    restart_delay: "10ms",
  };
  const cold = await site.declare("cold", { ...counted, backup: { storage: "near", stop: true } });
  const backup = backups.create("cold");
  await untilState(cold, "stopped");
  // Which of the two starts it afterwards is a race, and the other finds it running.
  await cold.start().catch((error) => expect(error.message).toMatch(/already running/));
  await backup;
  await untilState(cold, "running");
  await expect.poll(() => site.read("starts")).toBe("start\nstart\n");

  const before = { console: "die", exec: `sleep 0.5; cp ${site.at("starts")} ${site.at("seen")}` };
  await site.declare("cold", { ...counted, backup: { storage: "near", before } });
  await backups.create("cold");
  expect(site.read("seen")).toBe("start\nstart\n");
  await expect.poll(() => site.read("starts")).toBe("start\nstart\nstart\n");
});

it("backs up and tests on a schedule", async () => {
  const instance = await site.declare("clock", {
    ...SERVER,
    backup: { storage: "near", every: "1s", keep_last: 1, test_every: "1s" },
  });
  await expect.poll(async () => (await instance.refresh()).lastGoodBackupAt, { interval: 200 }).toBeDefined();
  await site.declare("clock", { ...SERVER, backup: { storage: "near", test_every: 0 } });
  expect(await site.backups("clock")).toContainEqual(expect.objectContaining({ cause: "schedule", verdict: "good" }));
});
