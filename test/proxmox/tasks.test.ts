import { expect, test } from "vitest";
import { Client } from "../../src/drivers/proxmox/api/client.js";
import { startGuest } from "../../src/drivers/proxmox/api/lifecycle.js";
import { createSnapshot, rollBack } from "../../src/drivers/proxmox/api/snapshots.js";
import { awaitTask } from "../../src/drivers/proxmox/api/tasks.js";
import { backUpGuest } from "../../src/drivers/proxmox/api/vzdump.js";
import { ownProxmox, patience, refusal, work } from "./support.js";

test("a change is made once whatever becomes of the reply, and its task is found again wherever the caller dies", async () => {
  await using pve = await ownProxmox();
  const { client, host, tasks } = pve;
  host.addGuest(100);
  await createSnapshot(client, 100, { name: "base" }, work());
  // Each of these follows one just like it, mostly within the same second, and must not take that one for its own.
  const once = async (steps) => {
    const before = tasks.ofType("vzrollback").length;
    const { task } = await steps((given = work()) => rollBack(client, 100, "base", given));
    expect(tasks.ofType("vzrollback").slice(before)).toMatchObject([{ upid: task.upid, exit: "OK" }]);
  };

  await once(async (run) => {
    const first = work();
    let atRequest;
    pve.fault(/rollback$/, { before: () => (atRequest = first.saved) });
    const { task } = await run(first);
    expect([atRequest.upid, first.saved]).toEqual([undefined, { intent: atRequest.intent, upid: task.upid }]);
    return { task };
  });
  await expect(rollBack(client, 100, "base", work({ dieAt: 1 }))).rejects.toThrow("killed");
  expect(pve.sent(/rollback$/)).toHaveLength(1);
  await once(async (run) => {
    const [first, held] = [work({ dieAt: 2 }), tasks.next("vzrollback", { hold: true })];
    await expect(run(first)).rejects.toThrow("killed");
    pve.fault(/tasks.*status$/, { before: held.release });
    await awaitTask(client, first.saved);
    return { task: await held.begun };
  });
  for (const reply of ["drop", 595]) {
    for (const carriedOut of [true, false]) {
      pve.fault(/rollback$/, { reply, carriedOut });
      await once((run) => run());
    }
  }
  // While our request is lost, another token does the same, where ours can see it.
  pve.token.acls.push({ path: "/nodes", privileges: ["Sys.Audit"] });
  const other = new Client("pve", { ...pve.settings, token: host.addToken("hostler@pve!other", pve.token.acls).text });
  pve.fault(/rollback$/, { reply: 596, before: () => rollBack(other, 100, "base", work()) });
  expect((await rollBack(client, 100, "base", work())).task?.user).toBe(pve.token.id);
  pve.fault(/rollback$/, { reply: 596, times: 4 });
  expect(await refusal(rollBack(client, 100, "base", work()))).toMatchObject({ reason: "lost" });

  // The first request takes effect only just before its repeat, which is then refused.
  pve.fault(/start$/, { reply: 596 });
  pve.fault(/start$/, { before: () => startGuest(client, 100, work()) });
  const { task } = await startGuest(client, 100, work());
  expect(tasks.ofType("vzstart")).toMatchObject([{ upid: task?.upid }]);
});

test("a task is followed through an outage, and stopped by an abort or its deadline", async () => {
  await using pve = await ownProxmox();
  const { client, host, tasks } = pve;
  const guest = host.addGuest(100);
  const backUp = (given, by = client) => backUpGuest(by, 100, { storage: "local", id: "b1" }, given);

  const held = tasks.next("vzdump", { hold: true });
  const first = work();
  pve.fault(/status$/, { before: pve.goAway });
  const hasty = new Client("pve", { ...pve.settings, patience: { ...patience, outageMs: 20 } });
  expect(await refusal(backUp(first, hasty))).toMatchObject({ code: "capacity_unavailable" });
  await pve.comeBack();
  pve.fault(/status$/, { reply: 595, times: 2 });
  pve.fault(/status$/, { reply: "drop", before: held.release });
  await awaitTask(client, first.saved);
  expect(host.backupsOn("local")).toHaveLength(1);

  // The abort comes before the task's id does.
  tasks.next("vzdump", { hold: true });
  const controller = new AbortController();
  pve.fault(/vzdump$/, { before: () => controller.abort() });
  expect(await refusal(backUp(work({ signal: controller.signal })))).toMatchObject({ code: "cancelled" });
  tasks.next("vzdump", { hold: true });
  expect(await refusal(backUp({ ...work(), timeoutMs: 10 }))).toMatchObject({ code: "timeout" });
  expect(tasks.all.map(({ exit }) => exit)).toEqual(["OK", "job errors", "job errors"]);
  expect([guest.config.lock, host.backupsOn("local").length]).toEqual([undefined, 1]);
});

test("warnings are success, a bare OK is not, and a failure tells its cause", async () => {
  await using pve = await ownProxmox();
  const { client, host, tasks } = pve;
  const guest = host.addGuest(100);
  const backUp = (vmid = 100) => backUpGuest(client, vmid, { storage: "local", id: "b1" }, work());

  for (const script of [{}, {}, { warn: "old systemd" }]) tasks.next("vzstart", script);
  guest.fileLockTimeouts = 2;
  expect((await startGuest(client, 100, work())).warnings).toEqual(["WARN: old systemd"]);
  expect(tasks.all.map(({ exit }) => exit?.slice(0, 10))).toEqual(["can't lock", "can't lock", "WARNINGS: "]);
  guest.fileLockTimeouts = 4;
  expect(await refusal(backUp())).toMatchObject({ code: "timeout", reason: "busy" });

  host.addGuest(101, {}, { node: "elsewhere" });
  await expect(backUp(101)).rejects.toThrow(/answered "OK" .* nothing was done/);
  tasks.next("vzdump", { log: Array(900).fill("INFO: 1%"), fail: "write error: No space left on device" });
  const full = await refusal(backUp());
  expect(full).toMatchObject({
    reason: "full",
    message: expect.stringContaining("job errors (its log: ERROR: Backup of VM 100 failed - write error"),
  });
  expect(full.message).not.toContain("1%");

  tasks.next("vzdump", { kill: true });
  await expect(backUp()).rejects.toThrow(/vzdump of guest 100 on pve failed: unexpected status/);
  await expect(createSnapshot(client, 100, { name: "later" }, work())).rejects.toThrow(
    /CT is locked \(backup\).*pct unlock/,
  );
  expect(host.backupsOn("local")).toEqual([]);
});
