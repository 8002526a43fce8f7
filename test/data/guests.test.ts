import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { capture, ownAgent } from "../support/agent.js";
import { untilState } from "../support/instances.js";
import { GUEST, SERVER, Site, sharedSite } from "../support/site.js";
import { prepareUnprivileged, TESTER_ID } from "../support/unprivileged.js";

const site = sharedSite();
const { backups, images } = site.hostler;

const FILL = "echo one > /data/file; echo own > /etc/own; chown 70:71 /data/file /etc/own; rm /bin/yes";
const RUIN = "rm /etc/own; echo two > /data/file; touch /stray /bin/yes";
const LOOK = "cat /data/file /etc/own; stat -c %u:%g /data/file /etc/own; ls /stray /bin/yes 2>/dev/null";
const WHOLE = "one\nown\n70:71\n70:71\n";

async function roundTrip(where, id, table) {
  await where.declare(id, { ...GUEST, volumes: [{ source: `${id}-data`, target: "/data", size: "32m" }], ...table });
  await where.sh(id, FILL);
  const identity = await where.sh(id, "cat /etc/machine-id");
  await where.backUp(id);
  await where.sh(id, RUIN);
  await where.hostler.backups.restore(id, { confirm: true });
  expect(await where.sh(id, LOOK)).toBe(WHOLE);
  expect(await where.sh(id, "cat /etc/machine-id")).not.toBe(identity);
}

it("restores a VM's disk and its volumes", () => roundTrip(site, "vm", { driver: "vm", disk: "64m", memory: "256m" }));

it("restores a container's, and tests it with no network and none of the live data", async () => {
  const health = 'grep -x "$WORD" /data/file && [ "$(ls /sys/class/net)" = lo ] && echo tested > /data/file';
  await roundTrip(site, "box", { health, env: { WORD: "one" }, network: "public", ports: ["7410:80"] });
  expect(await backups.test("box")).toMatchObject({ passed: true });
  expect(await site.sh("box", LOOK)).toBe(WHOLE);
  expect((await site.hostler.volumes.list()).filter(({ name }) => name.startsWith("test."))).toEqual([]);

  await site.declare("clone", {
    ...GUEST,
    golden: "box",
    memory: "64m",
    volumes: ["clone-data:/data"],
    bootstrap: { plan: "gold" },
  });
  expect(await site.sh("clone", `hostname; ${LOOK}`)).toBe(`clone\n${WHOLE}`);
  expect(JSON.parse(await site.sh("clone", "cat /run/secrets/bootstrap.json"))).toEqual({
    format: 1,
    instance: "clone",
    config: { plan: "gold" },
  });
});

it("does the same for an ordinary user", async () => {
  const own = new Site({ agent: prepareUnprivileged({}) });
  const { start } = own.agent;
  own.agent.start = function () {
    execFileSync("chown", ["-R", `${TESTER_ID}:${TESTER_ID}`, own.at("near"), own.at("far"), own.agent.home]);
    return start.call(this);
  };
  await own.start();
  own.agent.start = start;
  await roundTrip(own, "rootless", {}).finally(() => own.agent.dispose());
});

it("keeps a new image that is healthy, and rolls one that is not back with the data", async () => {
  const version = (name, script) =>
    images.build(name, { from: "minimal", cmd: ["sh", "-c", `${script}; exec sleep 1d`] });
  await version("app:1", "echo 1 >> /data/ran");
  await version("app:2", "echo 2 >> /data/ran");
  await version("app:3", "echo ruined > /data/ran; exit 4");
  const app = (image) => ({ image, network: "none", volumes: ["app:/data"] });
  const instance = await site.declare("app", app("app:1"));
  await site.declare("app", app("app:2"));
  await site.sh("app", "echo mine > /etc/mine");
  await expect(site.declare("app", app("app:3"))).rejects.toThrow(/"app:3" was rolled back, as it exited with code 4/);
  expect(await instance.refresh()).toMatchObject({ state: "running", image: "app:2" });
  await expect.poll(() => site.sh("app", "cat /data/ran /etc/mine")).toBe("1\n2\n2\nmine\n");
  // It is not tried again unasked.
  await site.agent.restart();
  expect((await site.apply()).steps).toEqual([]);
  expect(await site.sh("app", "cat /data/ran")).toBe("1\n2\n2\n");
  await expect(site.declare("app", app("127.0.0.1:1/none"))).rejects.toThrow();
  expect(await instance.refresh()).toMatchObject({ state: "running", image: "app:2" });
});

it("serves a guest its own snapshots, backups and status, and no more backups than its share", async () => {
  const script = 'printf %s "$HOSTLER_BOOTSTRAP" > ../bootstrap.$0; exec sleep 1d';
  const declare = (id) =>
    site.declare(id, {
      executable: "sh",
      args: ["-c", script, id],
      guest_api: true,
      backup: { storage: "near", keep_last: 1 },
    });
  const instance = await declare("caller");
  await declare("other");
  const { api } = await expect
    .poll(() => site.read("bootstrap.caller"))
    .toContain("token")
    .then(() => JSON.parse(site.read("bootstrap.caller")));
  site.write("ca.pem", api.certificate);
  const call = async (route, body, token = api.token) => {
    const data = body ? ["-d", JSON.stringify(body)] : [];
    const curl = [
      "curl",
      "-s",
      "--noproxy",
      "*",
      "--cacert",
      site.at("ca.pem"),
      "-w",
      "\n%{http_code}",
      "-H",
      `authorization: Bearer ${token}`,
    ];
    const [json, status] = (await capture([...curl, ...data, api.url + route])).stdout.trim().split(/\n+/);
    return { status: Number(status), ...JSON.parse(json) };
  };
  expect(await call("/storage", undefined, api.token.replace("caller", "other"))).toMatchObject({ status: 401 });
  expect((await call("/storage")).mounts).toEqual([
    { path: site.at("caller"), class: "fast", bulk: false, backup: "instance" },
  ]);
  expect(await call("/backup/due")).toEqual({ status: 200, due: false, due_at: null });
  expect(await call("/restore-test/status")).toMatchObject({ state: "none" });

  expect(await call("/snapshot", { name: "before" })).toMatchObject({ status: 200, name: "before" });
  for (const id of ["caller", "other"]) site.write(`${id}/world`, "deployed\n");
  expect(await call("/rollback", { name: "nothing" })).toMatchObject({ status: 404 });
  expect(await call("/rollback", { name: "before" })).toMatchObject({ status: 202 });
  await expect.poll(async () => (await instance.logs()).join()).toMatch(/restored from.*started/);
  expect([site.read("caller/world"), site.read("other/world")]).toEqual(["first\n", "deployed\n"]);

  const owners = await site.backUp("caller");
  for (let asked = 0; asked < 3; asked++) {
    expect(await call("/backup", {})).toMatchObject({ status: 202 });
    await expect.poll(async () => (await call("/backup/status")).state, { interval: 300 }).toBe("done");
  }
  expect(await call("/backup", {})).toMatchObject({ status: 429 });
  const kept = (await site.backups("caller")).filter(({ storage }) => storage === "near");
  expect([kept.length, kept.at(-1).id]).toEqual([4, owners]);
});

it("gets every instance back on an empty machine, from the target and the recovery code", async () => {
  const lost = new Site();
  const clockAhead = "const { now } = Date; Date.now = () => now() + 30 * 60_000";
  lost.agent.command.splice(1, 0, `--import=data:text/javascript,${clockAhead}`);
  onTestFinished(() => lost.agent.dispose(), 120_000);
  await lost.start();
  lost.storage.delete("far");
  await lost.hostler.images.build("home-made", { from: "minimal", run: ["echo built > /etc/built"] });
  await lost.declare("shop", {
    ...GUEST,
    image: "home-made",
    volumes: ["stock:/data", { source: "films", target: "/films", class: "bulk", backup: "near" }],
  });
  await lost.declare("game", { ...SERVER, backup: { keep_last: 1 } });
  await lost.declare("closed", { ...SERVER, state: undefined });
  await lost.sh("shop", `${FILL}; echo film > /films/one`);
  await lost.backUp("closed");
  await lost.job("destroy", "closed");
  const good = await lost.backUp("game");
  expect(await lost.hostler.backups.test("game")).toMatchObject({ passed: true });
  for (const id of ["shop", "game"]) await lost.backUp(id);
  const { stdout: code } = await lost.agent.cli(["backup", "recovery-code"]);
  expect(await lost.agent.cli(["backup", "recovery-code"])).toMatchObject({ code: 125, stdout: "" });
  const [{ key }] = JSON.parse(readFileSync(join(lost.agent.home, "backup/keys.json"), "utf8")).keys;
  expect(
    await capture(["grep", "-rlF", "-e", key, "-e", code.trim(), "-e", "home-made", lost.at("near")]),
  ).toMatchObject({ code: 1 });
  await (await lost.hostler.instances.get("game")).remove({ confirm: true });
  rmSync(lost.at("game"), { recursive: true });

  const fresh = await ownAgent({ seeded: false });
  const disk = join(fresh.root, "disk");
  cpSync(lost.at("near"), disk, { recursive: true });
  await fresh.hostler.apply(`[[storage]]\nid = "spare"\npath = "${join(fresh.root, "spare")}"`);
  expect(await fresh.cli(["recover", disk], { input: "0000-0000-0000-0000-0000-0000-0000\n" })).toMatchObject({
    code: 125,
  });
  const recovered = await fresh.cli(["recover", disk], { input: code.toLowerCase() });
  expect(recovered).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^shop: restored.*running\ngame: restored.*running\n$/),
  });
  expect((await fresh.cli(["exec", "shop", "sh", "-c", `cat /etc/built /films/one; ${LOOK}`])).stdout).toBe(
    `built\nfilm\n${WHOLE}`,
  );
  expect(readdirSync(lost.at("game"))).toEqual(["world"]);
  await untilState(await fresh.hostler.instances.get("game"), "running");
  expect((await fresh.hostler.storage.list()).map(({ id, path }) => [id, path])).toContainEqual(["near", disk]);
  const [made] = (await fresh.hostler.backups.create("game")).backups;
  const { backups } = await fresh.hostler.backups.list("game");
  expect(backups).toMatchObject([{ id: made.id }, { id: good, verdict: "good" }]);
  expect(backups[0].createdAt < backups[1].createdAt).toBe(true);
  expect((await fresh.cli(["recover", disk], { input: code })).stdout).toMatch(/shop: kept.*\ngame: kept/);
});
