// What the matrix cannot show: answers that depend on a name's meaning, on timing, or on side effects.
import { once } from "node:events";
import { createServer } from "node:net";
import { expect, it, onTestFinished } from "vitest";
import { all } from "../support/agent.js";
import { sharedFleet } from "../support/fleet.js";
import { declared, FORBIDDEN, listening } from "./support.js";

const fleet = sharedFleet(["one"]);

async function pausedWithLog(hostler) {
  const lifetime = { seconds: 0, autoResume: true };
  const { id } = await hostler.rpc.sandboxes.create({ network: "none", lifetime });
  await hostler.rpc.processes.start({ sandbox: id, command: { cmd: "sleep", args: ["1d"], tag: "log" } });
  await hostler.rpc.sandboxes.pause({ sandbox: id });
  const process = { sandbox: id, selector: { case: "tag", value: "log" } };
  return {
    readLog: ({ rpc }) => all(rpc.processes.attach({ process, replayOnly: true })),
    status: async () => (await hostler.get(id)).info.status,
  };
}

async function autoPaused(hostler) {
  const { id } = await hostler.rpc.sandboxes.create({ network: "none", idleTimeoutSec: 1 });
  await expect.poll(async () => (await hostler.get(id)).info.status).toBe("paused");
  return id;
}

it("runs no remotely declared instance from an image that shows the host, whatever its name", async () => {
  const { owner, remote } = await listening({ remote_access: "operate" });
  // Declared while the name stands for nothing.
  expect((await remote.apply(declared("early", { image: "tools", state: "stopped" }))).steps).toMatchObject([
    { held: false },
  ]);
  await owner.images.build("tools", { from: "host" });

  await expect((await remote.instances.get("early")).start()).rejects.toMatchObject({
    ...FORBIDDEN,
    message: expect.stringMatching(/"host" image/),
  });
  for (const image of ["tools", "tools:latest", "docker.io/library/tools"]) {
    const { steps } = await remote.apply(declared("late", { image }), { dryRun: true });
    expect(steps[0]).toMatchObject({
      id: "late",
      held: true,
      reasons: ["its image holds the host's or an instance's data"],
    });
  }

  await remote.apply(declared("late", { image: "tools", state: "running" }));
  await owner.rpc.state.approve({ target: "late", confirmed: true });
  expect((await owner.instances.get("late")).info.state).toBe("running");
});

it("lets an observer wake nothing, and use up no notice of a pause", async () => {
  const { agent, owner, remote, listSandboxes } = await listening({ remote_access: "observe" });
  const { readLog, status } = await pausedWithLog(owner);
  await expect(readLog(remote)).rejects.toMatchObject({ code: "sandbox_not_running" });
  expect(await status()).toBe("paused");
  await readLog(owner);
  expect(await status()).toBe("running");
  expect(await readLog(remote)).not.toEqual([]);

  const id = await autoPaused(owner);
  await listSandboxes();
  expect((await agent.wrenn.listSandboxes({})).autoPausedSandboxIds).toEqual([id]);
  expect((await agent.wrenn.listSandboxes({})).autoPausedSandboxIds).toEqual([]);
});

it("lets a hub's viewer do neither", async () => {
  const token = await fleet.newToken("--role", "viewer");
  const { readLog, status } = await pausedWithLog(fleet.hostler);
  await expect(readLog(fleet.client(token))).rejects.toMatchObject({ code: "sandbox_not_running" });
  expect(await status()).toBe("paused");

  const id = await autoPaused(fleet.hostler);
  const notices = async (bearer) => {
    const response = await fetch(`http://127.0.0.1:${fleet.ports[0]}/hostagent.v1.HostAgentService/ListSandboxes`, {
      method: "POST",
      body: "{}",
      headers: { "content-type": "application/json", authorization: `Bearer ${bearer}` },
    });
    expect(response.status).toBe(200);
    return (await response.json()).autoPausedSandboxIds;
  };
  await notices(token);
  expect(await notices(fleet.token)).toEqual([id]);
  expect(await notices(fleet.token)).toBeUndefined();
});

it("lets no remote change through to a sandbox that the owner is still creating", async () => {
  const { owner, remote } = await listening({ remote_access: "operate" });
  // A registry that answers nothing keeps a create in its queue, with no record yet.
  const sockets = [];
  const registry = createServer((socket) => sockets.push(socket)).listen(0, "127.0.0.1");
  await once(registry, "listening");
  const hangUp = () => {
    registry.close();
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(hangUp);
  const stall = async ({ rpc }, id) => {
    const asked = once(registry, "connection");
    const failure = rpc.sandboxes
      .create({ id, image: `127.0.0.1:${registry.address().port}/${id}` })
      .catch((error) => error);
    await asked;
    return { failure };
  };
  const snapshot = (sandbox) => remote.rpc.sandboxes.snapshot({ sandbox, name: "stolen" });

  const first = await stall(owner, "first");
  await expect(snapshot("first")).rejects.toMatchObject(FORBIDDEN);
  await expect(remote.rpc.sandboxes.destroy({ sandbox: "first" })).rejects.toMatchObject(FORBIDDEN);

  // This id is the remote caller's when its snapshot is sent, and the owner's when that has its turn.
  const second = await stall(remote, "second");
  const created = owner.rpc.sandboxes.create({ id: "second", network: "none" });
  await owner.info();
  const queued = snapshot("second").catch((error) => error);
  await remote.info();
  hangUp();
  await Promise.all([first.failure, second.failure, created]);
  expect(["forbidden", "sandbox_not_found"]).toContain((await queued).code);
  expect(await owner.templates.list()).toEqual([]);
});
