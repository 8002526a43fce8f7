// What only a stand-in can show: the guests' data, faults, and an agent that dies while a task runs.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { scratch } from "../support/agent.js";
import { untilLogged, untilState } from "../support/instances.js";
import { agentFor, BULK, GUEST, HOT, ownNode, pbsTable, vmidOf } from "./rig.js";

/** Ends the agent while the next task of that type runs, and lets the task go on once the next agent asks about it. */
async function dieDuring(pve, agent, type, action, { signal = "SIGKILL", meanwhile } = {}) {
  const held = pve.tasks.next(type, { hold: true });
  action?.().catch(() => {});
  const task = await held.begun;
  const asked = () => pve.requests.filter(({ call }) => call.includes(task.upid)).length;
  await expect.poll(asked).toBeGreaterThan(0);
  await agent.kill(signal);
  const before = asked();
  const starting = agent.start();
  await expect.poll(asked).toBeGreaterThan(before + 1);
  await meanwhile?.(starting);
  held.release();
  return { task, starting };
}

it("adopts a guest as it is, tells an outage from a crash, and releases it with its data", async () => {
  const pve = await ownNode();
  const mine = { description: "Anna's wiki", onboot: "1", mp0: "local-zfs:3,mp=/srv" };
  const guest = pve.host.addGuest(200, mine, { startedAt: Math.floor(Date.now() / 1000) - 600 });
  const before = { ...guest.config };
  const { agent, declarations, backups, folder } = await agentFor(pve);
  const table = { ...GUEST, vmid: 200, memory: "1g", disk: "1g", restart_delay: "10ms" };
  const wiki = await declarations.add("wiki", table);
  await untilLogged(wiki, "can only grow");
  expect((await wiki.refresh()).uptimeSeconds).toBeGreaterThanOrEqual(600);
  expect(guest.config).toEqual({
    ...before,
    memory: "1024",
    description: expect.stringMatching(/^Anna's wiki\s+hostler-/),
  });
  await expect((await declarations.add("twin", table)).start()).rejects.toThrow(/managed already/);
  await expect((await declarations.add("typo", { ...GUEST, vmid: 201 })).start()).rejects.toThrow(
    /201.*does not exist/,
  );
  expect((await agent.cli(["exec", "wiki", "true"])).stderr).toMatch(/no commands.*pct/);
  expect((await backups.create("wiki")).warnings[0]).toMatch(/\/srv is not in it/);

  const looks = () => pve.sent(/^GET .*\/lxc$/).length;
  const lookedOften = (from = looks()) => expect.poll(looks).toBeGreaterThan(from + 4);
  pve.fault(/./, { reply: 595, times: 5 });
  await lookedOften();
  const { acls } = pve.token;
  pve.token.revoke("VM.Audit");
  await lookedOften();
  pve.token.acls = acls;
  expect([(await wiki.refresh()).state, pve.tasks.ofType("vzstart")]).toEqual(["running", []]);
  delete guest.startedAt;
  await untilLogged(wiki, "guest 200 has stopped; restarting");
  await untilState(wiki, "running");

  pve.fault(/200\/config/, { reply: 595, times: 2 });
  expect([(await wiki.stop()).detail, pve.tasks.ofType("vzstop")]).toEqual(["", []]);
  await declarations.add("wiki", { ...table, stop: { timeout: "1s" } });
  await wiki.start();
  guest.ignoresShutdown = true;
  expect((await wiki.stop()).detail).toMatch(/killed/);
  guest.startedAt = Math.floor(Date.now() / 1000);
  guest.ignoresShutdown = false;
  await wiki.stop();
  expect(guest.startedAt).toBeUndefined();
  guest.config.protection = "1";
  await expect(backups.restore("wiki", { confirm: true })).rejects.toThrow(/it is protected/);
  delete guest.config.protection;
  const [{ config: archived }] = pve.host.shelves.get(`${folder}/hostler-proxmox`);
  Object.assign(archived, { dev0: "/dev/sdb", hookscript: "local:snippets/a.sh" });
  expect((await backups.test("wiki")).detail).toMatch(/not tried.*share the live one's dev0, hookscript/);
  archived.template = "1";
  await expect(backups.restore("wiki", { confirm: true })).rejects.toThrow(/is of a template/);
  delete archived.template;
  expect(pve.tasks.ofType("vzrestore")).toEqual([]);

  // Somebody else's guest that has come to have its id.
  const stranger = pve.host.addGuest(200);
  await expect(wiki.start()).rejects.toThrow(/guest 200 of "wiki" was destroyed.*hostler restore/);
  await backups.restore("wiki", { confirm: true });
  await wiki.start();
  expect([await vmidOf(wiki), pve.host.guest(200), stranger.startedAt]).toEqual([100, stranger, undefined]);
  await wiki.stop();
  await declarations.add("wiki", { ...table, vmid: 100 });
  await backups.restore("wiki", { confirm: true });
  await wiki.start();
  await wiki.remove({ confirm: true });
  expect(pve.host.guest(101).config.description).toBeUndefined();

  // Removed under another driver, it leaves its guest to no successor.
  await declarations.add("former", { ...GUEST, vmid: 200 });
  await (await declarations.add("former", {})).remove({ confirm: true });
  expect(stranger.config.description).toMatch(/^hostler-guest 200 former/);
  expect(await vmidOf(await declarations.started("former", GUEST))).toBe(100);
  expect(pve.tasks.ofType("vzdestroy").map(({ id }) => id)).toEqual(["100"]);
});

it("resumes or undoes every task after a kill, and loses no volume", async () => {
  const pve = await ownNode();
  const { agent, declarations, backups } = await agentFor(pve, { proxmox: { bridge: "vmbr1" } });
  const die = (...args) => dieDuring(pve, agent, ...args);
  const count = (type) => pve.tasks.ofType(type).length;
  const guests = () => [...pve.host.guests.keys()];
  const volumes = [
    { ...HOT, storage: "local-zfs" },
    { ...BULK, storage: "disk" },
  ];
  const table = { ...GUEST, disk: "6g", volumes };
  const app = await declarations.add("app", table);

  const provisioning = await die("vzrestore", () => app.start());
  await (await die("vzstart", () => provisioning.starting)).starting;
  await untilState(app, "running");
  expect([provisioning.task.exit, count("vzstart"), guests()]).toEqual([expect.stringMatching(/interrupt/), 1, [100]]);
  expect(pve.host.guest(100).config).toMatchObject({ onboot: "0", mp1: expect.stringMatching(/^hostler-disk-/) });
  expect(pve.host.guest(100).config.net0).toMatch(
    /^bridge=vmbr1,hwaddr=(?!BC:24:11:00:00:01)\S+,ip=dhcp,name=eth0,type=veth$/,
  );
  const write = (vmid, text) => ["/db/a", "/media/a"].map((path) => pve.host.write(vmid, path, text));
  const read = (vmid) => ["/etc/origin", "/db/a", "/media/a"].map((path) => pve.host.read(vmid, path));
  write(100, "old");

  // By the time it is ready, the next agent has found the schedule due, and has queued a backup behind this one.
  const every = (period) => declarations.add("app", { ...table, backup: { every: period, test_every: 0 } });
  await die("vzdump", () => every("1s"), { meanwhile: (starting) => starting.then(() => every("1d")) });
  await expect.poll(async () => (await backups.status("app"))[0].lastAt).toBeDefined();
  const { task, starting } = await die("vzdump", () => backups.create("app"), { signal: "SIGTERM" });
  await starting;
  await expect.poll(async () => (await backups.list("app")).backups.length).toBe(2);
  expect([task.exit, count("vzdump")]).toEqual(["OK", 2]);
  write(100, "new");

  const restore = () => backups.restore("app", { confirm: true });
  for (const _ of [1, 2]) pve.tasks.next("vzrestore", { fail: "no space left on device" });
  await expect(backups.restore("app", { from: "disk", confirm: true })).rejects.toThrow(/no space left/);
  expect(await backups.test("app")).toMatchObject({ passed: false, detail: expect.stringMatching(/no space/) });
  expect([guests(), read(100), count("vzshutdown")]).toEqual([[100], ["golden", "new", "new"], 0]);

  pve.host.guest(100).config.unused0 = pve.host.allocate(100, "local-lvm:1").split(",")[0];
  // One volume is another guest's, and the other's removal waits for the next start.
  const { config: live, pending } = pve.host.guest(100);
  const shared = pve.host.allocate(300, "local-zfs:1,mp=/shared");
  Object.assign(live, { mp7: shared, mp8: pve.host.allocate(100, "local-lvm:1,mp=/leaving"), onboot: "1" });
  live.description = `Ask Ann\n${live.description}`;
  pending.mp8 = null;
  pve.host.write(100, "/leaving/a", "kept");
  const onboots = () => guests().map((vmid) => pve.host.guest(vmid).config.onboot);
  const moving = await die("move_volume", restore, { meanwhile: () => expect(onboots()).toEqual(["0", "0"]) });
  await (await die("vzdestroy", () => moving.starting)).starting;
  await expect.poll(() => vmidOf(app)).toBe(101);
  expect([guests(), read(101), count("vzdestroy")]).toEqual([[101], ["golden", "old", "new"], 1]);
  expect([pve.host.read(101, "/leaving/a"), onboots()]).toEqual(["kept", ["1"]]);
  expect(pve.host.volumes.delete(shared.split(",")[0])).toBe(true);
  await untilLogged(app, "lacks local-zfs:vm-300-disk-0 at /shared, which is untouched");
  const { mp0, unused0, description } = pve.host.guest(101).config;
  expect(description).toMatch(/^Ask Ann\s+hostler-guest 101 \S+$/);
  expect(`${mp0} ${unused0}`).toMatch(/^local-zfs:\S+ local-lvm:vm-101/);

  // A restore test's guest is cut off, and does not outlive the agent's death.
  const trial = {};
  pve.fault(/status\/start/, { before: () => Object.assign(trial, pve.host.guest(100).config) });
  await (await die("vzstart", () => backups.test("app"))).starting;
  expect(trial).toMatchObject({ onboot: "0", protection: "0", net0: expect.stringContaining("link_down=1") });
  await expect.poll(guests).toEqual([101]);
  const dying = pve.tasks.next("vzstart", {});
  void dying.begun.then(({ ended }) => ended).then(() => delete pve.host.guest(100).startedAt);
  expect(await backups.test("app")).toMatchObject({
    passed: false,
    detail: expect.stringMatching(/stopped right after/),
  });

  const shutdowns = count("vzshutdown");
  await (await die("vzshutdown", () => app.stop())).starting;
  await untilState(app, "stopped");
  expect([count("vzshutdown"), app.info.detail, pve.host.volumes.size]).toEqual([shutdowns + 1, "", 5]);
});

it("encrypts for PBS, verifies there, and brings a new host back with the recovery code alone", async () => {
  const pve = await ownNode();
  const offsite = pbsTable(pve);
  // Nothing here waits for a guest to stop unasked.
  const proxmox = { poll: "1m" };
  const lost = await agentFor(pve, { proxmox, storage: [offsite], errors: [/verification failed/] });
  const table = {
    ...GUEST,
    memory: "768m",
    volumes: [HOT, BULK],
    backup: { storage: ["offsite", "disk"], keep_last: 1 },
  };
  await lost.declarations.started("shop", table);
  pve.host.write(100, "/db/orders", "17");
  expect((await lost.backups.create("shop")).failures).toEqual([]);
  const [stored] = pve.host.shelves.get("127.0.0.1:vault:site");
  expect(stored.encrypted).toBeDefined();
  expect(stored.notes + lost.agent.log).not.toContain(offsite.creds.password);
  await lost.backups.check("offsite");
  expect(stored.verification.state).toBe("ok");
  stored.damaged = true;
  await expect(lost.backups.check("offsite")).rejects.toThrow(/of "shop".*verification failed/);
  stored.damaged = false;

  // An expired archive that is protected in Proxmox does not keep a later one.
  const shelf = pve.host.shelves.get(`${lost.folder}/hostler-proxmox`);
  const pinned = Object.assign(shelf[0], { protected: true });
  for (const _ of [1, 2])
    expect((await lost.backups.create("shop", { storage: "disk" })).warnings[0]).toMatch(/remove protected volume/);
  expect([shelf.length, shelf[0]]).toEqual([2, pinned]);

  await lost.backups.create("shop", { storage: "snapshot" });
  await expect(lost.backups.test("shop", { from: "snapshot" })).resolves.toMatchObject({ passed: false });
  await lost.backups.restore("shop", { from: "offsite", to: "copy" });
  expect([pve.host.guest(101).config.hostname, pve.host.read(101, "/db/orders")]).toEqual(["copy", "17"]);
  const code = await lost.backups.recoveryCode();
  const keyOf = ({ host }) => [...host.storages.values()].flatMap(({ key }) => key ?? []);

  for (const from of ["offsite", lost.folder]) {
    const spare = await ownNode();
    for (const [place, shelf] of pve.host.shelves) if (!place.includes("/vz")) spare.host.shelves.set(place, shelf);
    const { agent, backups } = await agentFor(spare, { proxmox, storage: from === "offsite" ? [offsite] : [] });
    if (from === "offsite") {
      await expect(backups.restore("shop")).rejects.toThrow(/another machine's key/);
      await expect(backups.recover(from, await backups.recoveryCode())).rejects.toThrow(/not the one for "offsite"/);
    }
    expect(await backups.recover(from, code)).toMatchObject([{ instance: "shop", outcome: "restored" }]);
    await untilState(await agent.hostler.instances.get("shop"), "running");
    expect([spare.host.read(100, "/db/orders"), spare.host.guest(100).config.memory]).toEqual(["17", "768"]);
    expect(spare.host.guest(100).config.mp1).toMatch(/backup=0,mp=\/media/);
    expect(keyOf(spare)).toEqual(expect.arrayContaining(keyOf(pve)));
  }
});

it("names a wrong fingerprint, token or privilege, and changes nothing", async () => {
  const pve = await ownNode();
  const offsite = pbsTable(pve);
  const storage = [
    { ...offsite, creds: { ...offsite.creds, password: "wrong" } },
    { ...offsite, id: "unpinned", durable_id: offsite.durable_id.replace(/\+.*/, `+${"ab".repeat(32)}`) },
  ];
  const tokenFile = join(scratch(), "token");
  writeFileSync(tokenFile, `${pve.token.id}=s3cret\n`);
  const { agent, declarations } = await agentFor(pve, {
    storage,
    proxmox: { token: undefined, token_file: tokenFile },
  });
  const doctor = async () => {
    const { checks } = await agent.hostler.rpc.host.diagnose({});
    return checks.flatMap(({ name, status, detail }) => (status === "missing" ? `${name}: ${detail}` : [])).join("\n");
  };
  const app = await declarations.add("app", GUEST);
  await expect(app.start()).rejects.toThrow(/does not accept the token hostler@pve!agent;/);
  expect(await doctor()).toMatch(/^proxmox: .*does not accept the token hostler@pve!agent;/);
  await app.stop();
  writeFileSync(tokenFile, pve.token.text);
  pve.token.revoke("VM.Snapshot");
  expect(await doctor()).toMatch(
    /privileges: .* lacks VM.Snapshot on \/vms;.*\nstorage offsite: .*not accept the token.*\nstorage unpinned: .*has the fingerprint/,
  );
  declarations.head.proxmox.fingerprint = "00".repeat(32);
  declarations.write("app", GUEST);
  await agent.restart();
  await expect(app.start()).rejects.toThrow(/has the fingerprint .* The token was not sent/);
  expect(pve.sent(/^(POST|PUT|DELETE)/)).toEqual([]);
  expect(agent.log).not.toMatch(new RegExp(`s3cret|${pve.token.secret}`));
});
