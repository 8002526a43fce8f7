import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { generateKeyPair } from "../../src/wire/minisign-secret.js";
import { Rig } from "../storage/rig.js";
import { capture } from "../support/agent.js";
import { untilState } from "../support/instances.js";
import { GUEST, OPERATOR, SERVER, sharedSite, signed } from "../support/site.js";

const site = sharedSite({ settings: { reconcile_seconds: 1 } });
const { jobs, instances, storage } = site.hostler;

function applyFile(text, ...flags) {
  writeFileSync(site.at("state.toml"), Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"));
  return site.agent.cli(["apply", site.at("state.toml"), ...flags]);
}

it("shows a plan, converges, does nothing the second time, and ignores older state", async () => {
  site.write("web/world", "");
  site.instances.set("web", { id: "web", root: "web", ...SERVER, state: "running" });
  const plan = "create storage near\ncreate storage far\ncreate instance web\n";
  expect(await applyFile(`generation = 5\n${site.text}`, "--dry-run")).toMatchObject({ code: 0, stdout: plan });
  expect([await instances.list(), await storage.list()]).toEqual([[], []]);
  expect(await applyFile(`generation = 5\n${site.text}`)).toMatchObject({
    code: 0,
    stdout: plan.replaceAll("\n", ": done\n"),
  });
  await site.agent.restart();
  expect((await applyFile(site.text)).stdout).toBe("nothing to do\n");
  expect((await applyFile("generation = 4", "--yes")).stdout).toMatch(/^ignored/);
  const web = await instances.get("web");
  expect((await web.logs()).filter((line) => line.includes("started"))).toHaveLength(1);

  await web.stop();
  await untilState(web, "running");
});

it("confirms exactly the changes that a preview showed", async () => {
  const { plan, steps } = await site.hostler.apply(site.text, { file: site.at("state.toml"), dryRun: true });
  expect(steps).toEqual([]);
  await applyFile(`${site.text}\n[[instance]]\nid = "unseen"\nroot = "web2"`);
  const confirmed = { file: site.at("state.toml"), confirm: true };
  await expect(site.hostler.apply(site.text, { ...confirmed, plan })).rejects.toMatchObject({ code: "conflict" });
  expect((await instances.list()).map(({ id }) => id)).toContain("unseen");

  const second = await site.hostler.apply(site.text, { file: site.at("state.toml"), dryRun: true });
  expect((await site.hostler.apply(site.text, { ...confirmed, plan: second.plan })).steps).toMatchObject([
    { action: "remove", id: "unseen", held: false },
  ]);
});

it("says so when a file has settings that it does not apply", async () => {
  for (const settings of [
    "[agent]",
    "[e2b]",
    "sandbox.pool = 1",
    '[[probe]]\nname = "a"\nhost = "localhost"\nport = 1',
  ])
    expect((await applyFile(settings, "--dry-run")).stderr).toContain("own settings stay as they are");
  const lookalike = `generation = 5\n[[instance]]\nid = "new"\nimage = "minimal"\nexecutable = "echo"\nargs = ["""\n[agent]\n"""]`;
  expect(await applyFile(lookalike, "--dry-run")).toMatchObject({ code: 0, stderr: "" });
});

it("refuses state that breaks a rule, whole", async () => {
  const slow = `[[storage]]\nid = "slow"\npath = "slow"\nclass = "slow"\n[[instance]]\nid = "new"\nimage = "minimal"\n`;
  for (const [rest, problem] of [
    ['volumes = [{ source = "db", target = "/db", storage = "slow" }]', /hot data "db" on "slow", which is slow/],
    ['root = "slow/db"', /hot data/],
    [
      'volumes = [{ source = "m", target = "/m", class = "bulk" }]',
      /state.toml:8: instance.volumes is bulk.*backup = "none"/,
    ],
    ['backup = { storage = "nowhere" }', /"nowhere", which no/],
    ['backup = { storage = "slow", keep_dayly = 1 }', /did you mean "keep_daily"/],
    ['backup = [{ storage = "slow", before = { exce = "x" } }]', /backup.before.exce .*did you mean "exec"/],
    ["scratch = true", /scratch is not a setting/],
  ])
    expect(await applyFile(slow + rest)).toMatchObject({ code: 125, stderr: expect.stringMatching(problem) });
  expect(existsSync(site.at("slow"))).toBe(false);
});

it("holds what could lose data until the owner confirms it", async () => {
  const instance = await site.declare("kept", { ...SERVER, backup: { storage: "near", keep_daily: 7 } });
  await site.declare("kept", { ...SERVER, backup: { storage: "near", keep_daily: 9 } });
  await expect(site.declare("kept", { ...SERVER, backup: { storage: "near", keep_daily: 1 } })).rejects.toThrow(
    /shortens retention/,
  );
  const [{ change: earlier }] = await jobs.held();
  await expect(site.declare("kept", { ...SERVER, root: "web" })).rejects.toThrow(/where its data lives/);
  const [{ change }] = await jobs.held();
  expect((await site.agent.cli(["job", "ls"])).stdout).toContain(
    `${change.slice(0, 8)}, for kept, from apply:\n    root = "${site.at("web")}"`,
  );
  await expect(jobs.approve(earlier, { confirm: true })).rejects.toMatchObject({ code: "not_found" });
  await expect(jobs.approve(change.slice(0, 8))).rejects.toThrow(/change to "kept".*--yes/);
  site.instances.delete("kept");
  expect((await applyFile(site.text)).stdout).toMatch(/^remove instance kept: held, awaiting a signature/);
  expect(await instance.refresh()).toMatchObject({ state: "running", declared: false, root: site.at("kept") });
  expect((await applyFile(site.text, "--yes")).stdout).toMatch(/^remove instance kept: done/);
  expect([(await instances.list()).map(({ id }) => id), site.read("kept/world")]).toEqual([["web"], "first\n"]);
});

it("runs a job that minisign has signed, once, and refuses any other with the reason", async () => {
  await site.declare("target", SERVER);
  const file = site.at("job.json");
  site.write("operator.key", OPERATOR.secretKey);
  writeFileSync(file, (await site.agent.cli(["job", "new", "force-backup", "target"])).stdout);
  execFileSync("minisign", ["-Sm", file, "-s", site.at("operator.key")]);
  const [first, racing] = await Promise.all([1, 2].map(() => site.agent.cli(["job", "submit", file])));
  await site.agent.restart();
  const again = await site.agent.cli(["job", "submit", file]);
  expect(first).toMatchObject({ code: 0, stdout: expect.stringMatching(/succeeded: backed up as/) });
  expect([racing.stdout, again.stdout, (await site.backups("target")).length]).toEqual([first.stdout, first.stdout, 1]);

  const destroy = await jobs.draft("destroy", "target");
  const edited = (changes) => signed(JSON.stringify({ ...JSON.parse(destroy), ...changes }));
  for (const [job, reason] of [
    [[destroy.replace('"target": "target"', '"target": "web"'), signed(destroy)[1]], /altered|changed/],
    [signed(destroy, generateKeyPair(undefined).secretKey), /another key/],
    [edited({ expires: "2020-01-01T00:00:00Z" }), /expired/],
    [edited({ host: "elsewhere" }), /another host/],
    [edited({ target: "web" }), /another incarnation.*another target/],
    [edited({ nonce: JSON.parse(readFileSync(file, "utf8")).nonce }), /nonce is that of another job/],
    [edited({ only_if: "raining" }), /unknown field/],
  ])
    await expect(jobs.submit(...job)).rejects.toThrow(reason);

  const unsent = signed(await jobs.draft("destroy", "target", { arguments: { delete_folders: "true" } }));
  expect(await site.job("decommission", "target")).toMatchObject({ state: "succeeded" });
  expect([(await site.backups("target")).length, site.read("target/world")]).toEqual([2, "first\n"]);
  await site.apply();
  await expect(jobs.submit(...unsent)).rejects.toThrow(/another incarnation/);
  await site.job("destroy", "target", { arguments: { delete_folders: "true" } });
  site.instances.delete("target");
  expect([existsSync(site.at("target")), (await site.backups("target")).length]).toEqual([false, 2]);
});

it("deletes no folder that lies in another instance's", async () => {
  await site.declare("outer", { state: undefined });
  site.write("outer/maps/map", "kept");
  await site.declare("inner", { state: undefined, root: "outer/maps" });
  await site.job("destroy", "inner", { arguments: { delete_folders: "true" } });
  site.instances.delete("inner");
  expect(site.read("outer/maps/map")).toBe("kept");
});

it("keeps all of that in an audit log, and sees it edited", async () => {
  const shown = await site.agent.cli(["audit"]);
  expect(shown).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(
      /remove instance +kept +held[\s\S]*refused: .*expired[\s\S]*job destroy +target +succeeded/,
    ),
  });
  const path = join(site.agent.home, "audit.log");
  const log = readFileSync(path, "utf8");
  writeFileSync(path, log.replace('"refused"', '"accepted"'));
  expect(await site.agent.cli(["audit", "verify"])).toMatchObject({ code: 1, stderr: expect.stringMatching(/broken/) });
  writeFileSync(path, log);
});

it("stops what stands on a disk that is lost, writes nothing in its place, and starts it when the disk is back", async () => {
  const rig = new Rig();
  onTestFinished(() => rig[Symbol.asyncDispose]());
  const disk = rig.disk().plug();
  site.storage.set("stick", {
    id: "stick",
    type: "usb",
    durable_id: disk.uuid,
    class: "fast",
    role: "primary",
    path: site.at("stick"),
  });
  const instance = await site.declare("db", {
    ...GUEST,
    volumes: [{ source: "rows", target: "/db", storage: "stick" }],
  });
  await site.sh("db", "echo row > /db/table; sync");
  disk.unplug();
  await expect
    .poll(() => instance.refresh())
    .toMatchObject({ state: "stopped", detail: 'its storage "stick" is disconnected' });
  await expect(instance.start()).rejects.toThrow(/"stick" is disconnected/);
  await expect(site.backUp("web", { storage: "stick" })).rejects.toThrow(/stick/);
  await expect.poll(() => readdirSync(site.at("stick"))).toEqual([]);
  disk.plug();
  await untilState(instance, "running");
  expect(await site.sh("db", "cat /db/table")).toBe("row\n");

  await expect(storage.setState("stick", "disconnected")).rejects.toThrow(/--yes/);
  expect(await site.job("detach-storage", "stick")).toMatchObject({ state: "succeeded" });
  expect([(await instance.refresh()).state, readdirSync(site.at("stick"))]).toEqual(["stopped", []]);
  site.storage.delete("stick");
  site.instances.delete("db");
  expect((await site.apply({ confirm: true })).steps.map(({ failure }) => failure)).toEqual(["", ""]);
});

it("keeps credentials out of its state, its log and its answers", async () => {
  const creds = { access_key_id: "id", secret_access_key: "hunter2-hunter2" };
  site.storage.set("cloud", {
    id: "cloud",
    type: "s3",
    url: "https://127.0.0.1:1/bucket",
    creds,
    state: "disconnected",
  });
  const said = JSON.stringify([await site.apply(), await storage.list(), site.agent.log]);
  expect(said).not.toContain("hunter2");
  expect(
    await capture(["grep", "-rl", "hunter2", site.agent.home, "--exclude-dir=assets", "-D", "skip"]),
  ).toMatchObject({ stdout: "" });
  site.write("secret", "hunter2-hunter2 \r\n \r\n");
  for (const same of [{}, { access_key_id: "id", secret_access_key_file: "secret" }]) {
    site.storage.set("cloud", { ...site.storage.get("cloud"), creds: same });
    expect((await site.apply()).steps).toEqual([]);
  }
  site.write("secret", "\n");
  await expect(site.apply()).rejects.toThrow(/secret_access_key_file names a file that is empty/);
});
