import { expect, test } from "vitest";
import { changeConfig, readConfig } from "../../src/drivers/proxmox/api/config.js";
import { listGuests } from "../../src/drivers/proxmox/api/guests.js";
import { destroyGuest, shutDownGuest, startGuest, stopGuest } from "../../src/drivers/proxmox/api/lifecycle.js";
import { markGuest, ownerOf } from "../../src/drivers/proxmox/api/marker.js";
import { createSnapshot, deleteSnapshot, listSnapshots, rollBack } from "../../src/drivers/proxmox/api/snapshots.js";
import { addMountPoint, resizeVolume, volumesOf } from "../../src/drivers/proxmox/api/volumes.js";
import { GiB } from "../../src/wire/limits.js";
import { ownProxmox, refusal, work } from "./support.js";

test("a guest is adopted, started, stopped and destroyed, and its successor under the same id is not", async () => {
  await using pve = await ownProxmox();
  const { client, host, tasks } = pve;
  const guest = host.addGuest(100, { description: "Ask Ann", "lxc.cap.drop": "sys_time" }, { ignoresShutdown: true });
  const ours = { vmid: 100, marker: "m1" };
  for (const _ of [1, 2]) {
    await markGuest(client, ours);
    await startGuest(client, 100, work());
  }
  expect(guest.config.description).toBe("Ask Ann\n\nhostler-guest 100 m1");
  await expect(markGuest(client, { vmid: 100, marker: "m2" })).rejects.toThrow(/managed already/);
  expect(await listGuests(client)).toMatchObject([{ vmid: 100, isRunning: true, cpuLoad: 0.025 }]);
  expect(await refusal(destroyGuest(client, ours, work()))).toMatchObject({ reason: "running" });

  const shutDown = () => shutDownGuest(client, 100, 1, work());
  expect(await refusal(shutDown())).toMatchObject({ reason: "did_not_stop" });
  const held = tasks.next("vzshutdown", { hold: true });
  const overruled = refusal(shutDown());
  await held.begun;
  await stopGuest(client, 100, work());
  expect((await overruled).message).toContain("received interrupt");
  expect(await shutDown()).toEqual({ warnings: [] });

  guest.ha = true;
  await startGuest(client, 100, work());
  expect(guest.startedAt).toBeDefined();
  await stopGuest(client, 100, work());
  expect(guest.startedAt).toBeUndefined();

  for (const _ of [1, 2]) await destroyGuest(client, ours, work());
  expect([await ownerOf(client, ours), host.volumes.size]).toEqual(["nobody", 0]);
  host.addGuest(100);
  await expect(destroyGuest(client, ours, work())).rejects.toThrow(/does not bear our marker/);
  expect(pve.sent(/^DELETE .*lxc\/100$/)).toHaveLength(2);
});

test("changes to the configuration and to volumes are safe to repeat, and lose nobody else's", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  const guest = host.addGuest(100, { swap: "0" }, { startedAt: 1 });
  const bulk = { path: "/bulk/", storage: "local", bytes: 1.5 * GiB, backup: false };
  pve.fault(/^PUT/, { before: () => (guest.config.mp0 = host.allocate(100, "local-lvm:1,mp=/theirs,backup=1")) });
  pve.fault(/^PUT/, { reply: "drop", carriedOut: true });
  for (const _ of [1, 2]) {
    await addMountPoint(client, 100, bulk);
    await resizeVolume(client, 100, "rootfs", 10 * GiB, work());
  }
  expect(volumesOf((await readConfig(client, 100)).config)).toMatchObject([
    { key: "rootfs", path: "/", bytes: 10 * GiB, isBackedUp: true },
    { key: "mp0", path: "/theirs", isBackedUp: true },
    { key: "mp1", path: "/bulk", storage: "local", bytes: 1.5 * GiB, isBackedUp: false },
  ]);
  expect(host.volumes.size).toBe(3);
  expect(await refusal(createSnapshot(client, 100, { name: "no" }, work()))).toMatchObject({ code: "unsupported" });
  expect(await refusal(resizeVolume(client, 100, "rootfs", GiB, work()))).toMatchObject({ reason: "shrink" });
  await expect(addMountPoint(client, 100, { ...bulk, path: "/a,backup=1" })).rejects.toThrow(/cannot take/);
  await expect(addMountPoint(client, 100, { ...bulk, storage: "local-lvm" })).rejects.toThrow(/move it to local-lvm/);
  expect(await refusal(changeConfig(client, 100, () => ({ features: "keyctl=1" })))).toMatchObject({
    reason: "root_only",
  });

  guest.fileLockTimeouts = 1;
  await changeConfig(client, 100, () => ({ memory: 1024, hostname: "new", swap: null, tags: null }));
  await stopGuest(client, 100, work());
  await startGuest(client, 100, work());
  expect([guest.config.memory, guest.config.hostname, guest.config.swap]).toEqual(["1024", "new", undefined]);
});

test("a rollback brings back data and configuration, and leaves the guest stopped and ours", async () => {
  await using pve = await ownProxmox();
  const { client, host } = pve;
  const guest = host.addGuest(100, { rootfs: "local-zfs:8" }, { startedAt: 1 });
  host.write(100, "/data", "old");
  await createSnapshot(client, 100, { name: "one", description: "before" }, work());
  host.write(100, "/data", "new");
  guest.config.memory = "64";
  await markGuest(client, { vmid: 100, marker: "m1" });
  await createSnapshot(client, 100, { name: "two" }, work());
  expect(await listSnapshots(client, 100)).toMatchObject([{ name: "one", description: "before" }, { name: "two" }]);
  expect(await refusal(createSnapshot(client, 100, { name: "two" }, work()))).toMatchObject({ reason: "name_taken" });
  for (const name of ["current", "a", "../x"])
    await expect(deleteSnapshot(client, 100, name, work())).rejects.toThrow(/cannot name/);
  expect(await refusal(rollBack(client, 100, "one", work()))).toMatchObject({ reason: "not_newest" });
  for (const _ of [1, 2]) await deleteSnapshot(client, 100, "two", work());
  await rollBack(client, 100, "one", work());
  expect([host.read(100, "/data"), guest.config.memory, guest.startedAt]).toEqual(["old", "512", undefined]);
  expect(await ownerOf(client, { vmid: 100, marker: "m1" })).toBe("us");
});
