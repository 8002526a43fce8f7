// Asks only what the API can show, so that it also runs on a real node: see docs/proxmox.md. It touches only guests,
// backups and storage entries that it has made.
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, vi } from "vitest";
import * as z from "zod";
import { Client } from "../../src/drivers/proxmox/api/client.js";
import { changeConfig, readConfig } from "../../src/drivers/proxmox/api/config.js";
import { listGuests } from "../../src/drivers/proxmox/api/guests.js";
import { stopGuest } from "../../src/drivers/proxmox/api/lifecycle.js";
import { listStorageEntries } from "../../src/drivers/proxmox/api/storage-entries.js";
import { volumesOf } from "../../src/drivers/proxmox/api/volumes.js";
import { contractCases } from "../instances/contract.js";
import { TestAgent } from "../support/agent.js";
import { Declarations } from "../support/instances.js";
import { BULK, GUEST, goldenStandIn, HOT, vmidOf } from "./rig.js";
import { work } from "./support.js";

const given = (name) => process.env[`HOSTLER_PVE_${name.toUpperCase()}`] || undefined;
const standIn = given("url") ? undefined : await goldenStandIn();
const KEYS = ["url", "token", "fingerprint", "golden", "node", "storage", "bridge"];
const proxmox = standIn?.table ?? Object.fromEntries(KEYS.flatMap((key) => (given(key) ? [[key, given(key)]] : [])));
if (!standIn) vi.setConfig({ testTimeout: 1_800_000, hookTimeout: 600_000 });

const client = new Client("pve", proxmox);
const folder = mkdtempSync(join(given("folder") ?? tmpdir(), "hostler-vzdump-"));
const agent = new TestAgent();
const declarations = new Declarations(agent, { proxmox, storage: [{ id: "conformance", path: folder }] });
const { backups, instances } = agent.hostler;
const configOf = async (vmid) => (await readConfig(client, vmid)).config;
const vmids = async () => (await listGuests(client)).map(({ vmid }) => vmid);

beforeAll(async () => {
  // vzdump works there as the guest's unprivileged root.
  chmodSync(folder, 0o755);
  declarations.drop("");
  await agent.start();
});
afterAll(async () => {
  for (const instance of await instances.list()) await instance.remove({ volumes: true, confirm: true });
  for (const { id } of (await backups.list()).backups) await backups.remove(id, { confirm: true });
  for (const { storage, path } of await listStorageEntries(client))
    if (path?.startsWith(`${folder}/`)) await client.call({ method: "DELETE", path: `/storage/${storage}` }, z.null());
  await agent.dispose();
  rmSync(folder, { recursive: true });
  await standIn?.close();
  if (standIn)
    expect([standIn.host.guests.size, standIn.host.volumes.size, standIn.host.storages.size]).toEqual([0, 0, 3]);
});

contractCases("proxmox", agent, declarations, () => GUEST, {
  crash: async (instance) => stopGuest(client, await vmidOf(instance), work()),
});

it("is made from the golden archive, and is backed up, tested, rolled back, restored and destroyed", async () => {
  const before = await vmids();
  const table = { ...GUEST, memory: "256m", cpus: 1, disk: "9g", volumes: [HOT, BULK], backup: { keep_last: 1 } };
  const instance = await declarations.started("web_1", table);
  const first = await vmidOf(instance);
  const made = await configOf(first);
  const layout = (config) =>
    volumesOf(config).map(({ path, bytes, isBackedUp }) => [path, bytes / 2 ** 30, isBackedUp]);
  expect(made).toMatchObject({ hostname: "web-1", memory: "256", features: expect.stringContaining("keyctl=1") });
  expect(layout(made)).toEqual([
    ["/", 9, true],
    ["/db", 1, true],
    ["/media", 2, false],
  ]);
  await expect.poll(async () => (await instance.refresh()).memoryBytes).toBeGreaterThan(0);

  const setSwap = (swap) => changeConfig(client, first, () => ({ swap }));
  await backups.recoveryCode();
  await backups.create("web_1");
  await setSwap(11);
  const {
    backups: [kept],
    warnings,
  } = await backups.create("web_1");
  expect(warnings).toEqual([]);
  expect((await backups.list("web_1")).backups.map(({ id }) => id)).toEqual([kept.id]);
  await backups.check("conformance");
  expect(await backups.test("web_1")).toMatchObject({ passed: true, detail: "" });
  expect((await vmids()).filter((vmid) => !before.includes(vmid))).toEqual([first]);

  await setSwap(22);
  await backups.create("web_1", { storage: "snapshot" });
  await setSwap(33);
  await backups.restore("web_1", { from: "snapshot", confirm: true });
  expect([(await instance.ready()).state, (await configOf(first)).swap]).toEqual(["running", "22"]);

  // The snapshot is newer, but would take the bulk volume back too.
  await backups.restore("web_1", { confirm: true });
  await instance.ready();
  const second = await vmidOf(instance);
  const restored = await configOf(second);
  expect([restored.swap, layout(restored)]).toEqual(["11", layout(made)]);
  expect(restored.net0).not.toBe(made.net0);
  expect((await vmids()).filter((vmid) => !before.includes(vmid))).toEqual([second]);
  expect(second).not.toBe(first);

  await instance.remove({ volumes: true, confirm: true });
  expect(await vmids()).not.toContain(second);
});
