import { expect, test } from "vitest";
import { deleteBackup, listBackups, readAppendix, setAppendix } from "../../src/drivers/proxmox/api/backups.js";
import { Client } from "../../src/drivers/proxmox/api/client.js";
import { ownerOf } from "../../src/drivers/proxmox/api/marker.js";
import { verifyBackup } from "../../src/drivers/proxmox/api/pbs.js";
import { archivedConfig, restoreGuest } from "../../src/drivers/proxmox/api/restore.js";
import { storageStatus } from "../../src/drivers/proxmox/api/storage.js";
import { addStorage } from "../../src/drivers/proxmox/api/storage-entries.js";
import { abandonTask, runTask } from "../../src/drivers/proxmox/api/tasks.js";
import { backUpGuest } from "../../src/drivers/proxmox/api/vzdump.js";
import { ownProxmox, patience, refusal, work } from "./support.js";

async function restoreFrom(client, archive, rest = {}, given = work()) {
  const usual = { archive, storage: "local-lvm", marker: "m1", network: "archived" };
  return restoreGuest(client, { ...usual, config: await archivedConfig(client, archive), ...rest }, given);
}

test("data survives a backup and a restore, bulk is left out, and nothing risky is inherited", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  const original = host.addGuest(100, {
    ...{ onboot: "1", protection: "1", features: "keyctl=1,nesting=1", "lxc.cap.drop": "sys_time" },
    ...{ description: "mp9: x\nhostler-guest 100 m0", mp0: "local-zfs:0.5,mp=/db,backup=1", mp1: "local:9,mp=/bulk" },
  });
  const paths = ["/etc/a", "/db/b", "/bulk/c"];
  for (const path of paths) host.write(100, path, `in ${path}`);
  const contents = (vmid) => paths.map((path) => host.read(vmid, path));
  const { volid } = await backUpGuest(client, 100, { storage: "local", id: "b1" }, work());

  const scratch = await restoreFrom(client, volid, { network: "unplugged", hostname: "scratch" });
  expect(scratch).toMatchObject({
    vmid: 101,

    warnings: [expect.stringContaining("custom lxc options")],
  });
  expect(contents(101)).toEqual(["in /etc/a", "in /db/b", undefined]);
  const { config } = host.guest(101);
  expect(config).toMatchObject({ onboot: "0", protection: "0", hostname: "scratch", features: "keyctl=1,nesting=1" });
  expect([config.net0, config.mp1]).toEqual([expect.stringContaining("link_down=1"), undefined]);
  expect(config.net0).not.toContain(/hwaddr=[^,]+/.exec(original.config.net0)?.[0]);

  original.config.mp2 = "/srv/host,mp=/shared";
  const withBind = pve.addBackup(100);
  const partial = await restoreFrom(client, withBind.volid);
  expect(Object.keys(host.guest(partial.vmid).config).filter((key) => key.startsWith("mp"))).toEqual(["mp0"]);
  expect(contents(partial.vmid)).toEqual(["in /etc/a", "in /db/b", undefined]);
  expect(host.guest(partial.vmid).config.mp0).toBe("local-lvm:vm-102-disk-1,backup=1,mp=/db,size=512M");

  // What the plain calls would have done.
  const plain = (vmid, ostemplate, force?) => {
    const params = { vmid, ostemplate, restore: true, storage: "local-lvm", force };
    return runTask(
      client,
      { method: "POST", path: "/nodes/pve/lxc", params, types: [], subject: vmid, timeoutMs: 60_000 },
      work(),
    );
  };
  await expect(plain(103, withBind.volid)).rejects.toThrow(/'mp2' to bind mount is only possible for root/);
  await plain(103, volid);
  expect(host.guest(103).config).toMatchObject({ onboot: "1", protection: "1", net0: original.config.net0 });
  expect(await ownerOf(client, { vmid: 103, marker: "m0" })).toBe("other");
  original.config.unprivileged = "0";
  await expect(restoreFrom(client, pve.addBackup(100).volid)).rejects.toThrow(/a privileged guest needs Sys.Modify/);
  host.backup(volid).damaged = true;
  await expect(restoreFrom(client, volid)).rejects.toThrow(/unable to restore CT 104 - /);
  await expect(plain(101, volid, true)).rejects.toThrow(/unable to restore CT 101 - /);
  expect([...host.guests.keys()]).toEqual([100, 102, 103]);
  expect([...host.volumes.keys()].filter((name) => /-10[14]-/.test(name))).toEqual([]);
});

test("a restore that loses its id takes the next and leaves the winner alone, and one cut short is awaited or stopped", async () => {
  await using pve = await ownProxmox();
  const { client, host, tasks } = pve;
  host.addGuest(100);
  const { volid } = pve.addBackup(100);
  const restore = (marker, given = work()) => restoreFrom(client, volid, { marker }, given);
  const POST = /^POST .*lxc$/;

  pve.fault(POST, { before: ({ params }) => host.addGuest(Number(params.vmid)) });
  expect((await restore("a")).vmid).toBe(102);
  expect(pve.sent(/lxc\/101/)).toEqual([]);

  // The winner has our token, and our reply is lost, so its task looks like ours.
  pve.fault(POST, { reply: 595, before: () => restore("winner") });
  expect((await restore("b")).vmid).toBe(104);
  expect(await ownerOf(client, { vmid: 103, marker: "winner" })).toBe("us");

  const crashed = work({ dieAt: 2 });
  await expect(restore("c", crashed)).rejects.toThrow("killed");
  await abandonTask(client, crashed.saved);
  expect(await ownerOf(client, { vmid: 105, marker: "c" })).toBe("us");

  tasks.next("vzrestore", { hold: true });
  const undone = work();
  const cutShort = refusal(restore("d", undone));
  await expect.poll(() => undone.saved?.upid, { interval: 2 }).toBeDefined();
  expect(host.guest(106).config).toEqual({ lock: "create" });
  await abandonTask(client, undone.saved);
  expect((await cutShort).message).toContain("received interrupt");
  expect([...host.guests.keys()]).toEqual([100, 101, 102, 103, 104, 105]);
  expect(pve.sent(/^(PUT|DELETE) .*lxc/)).toEqual([]);
});

test("a backup is told from others, prunes nothing, and can be annotated and deleted", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  host.addGuest(100);
  host.storage("local").config["prune-backups"] = "keep-last=1";
  const backUp = (rest) => backUpGuest(client, 100, { storage: "local", id: "b1", ...rest }, work());
  const notes = String.raw`{"a":{"b":"C:\new"}}`;
  pve.fault(/content$/, { before: () => pve.addBackup(100, "local", { notes: "by hand" }) });
  const first = await backUp({ notes });
  expect(first).toMatchObject({ volid: host.backupsOn("local")[0].volid, notes });
  const second = await backUp({ id: "b2" });
  host.backup(second.volid).protected = true;
  for (const bad of ["{{vmid}}", "two\nlines", "x".repeat(1024)])
    await expect(backUp({ notes: bad })).rejects.toThrow(/notes must/);
  await setAppendix(client, first, "more");
  expect(await readAppendix(client, first.volid)).toBe("more");
  expect((await listBackups(client, "local")).map(({ id, notes }) => [id, notes])).toEqual([
    ["b1", notes],
    [undefined, "by hand"],
    ["b2", ""],
  ]);

  expect(await refusal(deleteBackup(client, second.volid, work()))).toMatchObject({ reason: "protected" });
  host.backup(second.volid).protected = false;
  pve.fault(/^DELETE/, { reply: "drop", carriedOut: true });
  for (const _ of [1, 2]) await deleteBackup(client, second.volid, work());
  await expect(deleteBackup(client, "local-lvm:vm-100-disk-0", work())).rejects.toThrow(
    /not the volid of a container's backup/,
  );
  pve.token.revoke("VM.Backup");
  expect(await listBackups(client, "local")).toEqual([]);
  expect(await refusal(deleteBackup(client, first.volid, work()))).toMatchObject({ code: "forbidden" });
  expect(host.backupsOn("local")).toHaveLength(2);
});

test("storage entries are added once, and an absent disk takes no backup", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  host.addGuest(100);
  const usb = { id: "usb", type: "dir", path: "/mnt/usb/dumps", mountPoint: "/mnt/usb" };
  for (const _ of [1, 2]) await addStorage(client, usb);
  expect(host.storage("usb").config.nodes).toBe(client.node);
  const renamed = { ...usb, id: "usb-here", formerId: "usb" };
  host.storage("usb").config.nodes = "elsewhere";
  expect(await addStorage(client, renamed)).toBe("usb-here");
  host.storages.delete("usb-here");
  host.storage("usb").config.nodes = undefined;
  expect(await addStorage(client, renamed)).toBe("usb");
  await expect(addStorage(client, { ...usb, mountPoint: undefined })).rejects.toThrow(/another is_mountpoint in/);
  pve.unreachable.add("/mnt/gone");
  expect(await refusal(addStorage(client, { ...usb, id: "gone", path: "/mnt/gone" }))).toMatchObject({
    reason: "offline",
  });

  host.storage("usb").offline = true;
  expect(await storageStatus(client, "usb")).toEqual({ type: "dir", isOnline: false, content: ["backup", "rootdir"] });
  expect(await refusal(backUpGuest(client, 100, { storage: "usb", id: "b1" }, work()))).toMatchObject({
    reason: "offline",
  });
});

test("a PBS backup is verified anew each time, and restores only with its key", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  host.addGuest(100);
  host.write(100, "/data", "precious");
  const place = { datastore: "main", namespace: "site" };
  const login = { username: "u@pbs", password: "p;w=d", fingerprint: pve.pbs.settings.fingerprint };
  const add = (id, data?) =>
    addStorage(client, {
      id,
      type: "pbs",
      server: "pbs.invalid",
      ...place,
      login,
      key: data && JSON.stringify({ data }),
    });
  pve.fault(/^POST/, { reply: { status: 500, phrase: "login failed: password=p;w=d" } });
  await expect(add("pbs", "ours")).rejects.toThrow("password=[secret]");
  for (const _ of [1, 2]) await add("pbs", "ours");
  await expect(add("pbs")).rejects.toThrow(/another encryption-key/);

  const { volid } = await backUpGuest(client, 100, { storage: "pbs", id: "b1" }, work());
  const pbs = new Client("pbs", { ...pve.pbs.settings, patience });
  pve.pbs.fault(/verify$/, { reply: "drop" });
  await verifyBackup(pbs, place, volid, work());
  host.backup(volid).damaged = true;
  await expect(verifyBackup(pbs, place, volid, work())).rejects.toThrow(
    /verification failed.*wrong CRC.*make a new one/,
  );
  expect(await listBackups(client, "pbs", 100)).toMatchObject([{ verification: "failed" }]);
  await expect(verifyBackup(pbs, { datastore: "other" }, volid, work())).rejects.toThrow(/no such datastore 'other'/);
  await expect(verifyBackup(pbs, place, pve.addBackup(100).volid, work())).rejects.toThrow(/not on PBS/);
  host.backup(volid).damaged = false;

  const restoreThrough = (id, key?) => add(id, key).then(() => restoreFrom(client, volid.replace("pbs", id)));
  await expect(restoreThrough("keyless")).rejects.toThrow(/missing key/);
  await expect(restoreThrough("rekeyed", "another")).rejects.toThrow(/wrong key/);
  expect(host.read((await restoreThrough("escrowed", "ours")).vmid, "/data")).toBe("precious");
});
