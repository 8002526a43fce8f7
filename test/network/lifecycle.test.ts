import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { LifecycleClient } from "hostler";
import { expect, it, onTestFinished } from "vitest";
import { capture, scratch, sharedAgent, sleep } from "../support/agent.js";
import { errands, logged, served, statusOf } from "../support/served.js";

const agent = sharedAgent();
const TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/);
const folderOf = ({ id }) => join(agent.home, "workloads", id);
const clientOf = (sandbox) => LifecycleClient.forInstance(folderOf(sandbox));
const until = (sandbox, status) => expect.poll(() => statusOf(sandbox), { timeout: 60_000 }).toBe(status);

function frame(json) {
  const body = Buffer.from(json);
  return Buffer.concat([Buffer.of(0, body.length >> 16, (body.length >> 8) & 255, body.length & 255), body]).toString(
    "latin1",
  );
}

async function raw(sandbox, name, bytes) {
  const socket = connect(join(folderOf(sandbox), "runtime", name));
  socket.write(bytes, "latin1");
  return (await buffer(socket)).toString("latin1");
}

function declare(sandbox, entry) {
  return sandbox.files.write(`/etc/mvm/integrations.d/${entry.name}.json`, JSON.stringify(entry));
}

it("speaks mvm's bytes on v.sock", async () => {
  const sandbox = await agent.sandbox({ network: "none" });
  const exchanges = {
    '"Ping"': '"Pong"',
    '{"Ping":null}': '"Pong"',
    '"WorkerStatus"': '{"WorkerStatus":{"status":"idle","last_busy_at":null}}',
    '"IntegrationStatus"': '{"IntegrationStatusReport":{"integrations":[]}}',
    '{"CheckpointIntegrations":{"integrations":[]}}': '{"CheckpointResult":{"success":true,"failed":[],"detail":null}}',
    '{"SleepPrep":{"drain_timeout_secs":18446744073709551615,"later":1}}':
      '{"SleepPrepAck":{"success":true,"detail":null}}',
    '"Wake"': '{"WakeAck":{"success":true}}',
  };
  for (const [request, response] of Object.entries(exchanges)) {
    expect(await raw(sandbox, "v.sock", `CONNECT 52\n${frame(request)}`)).toBe(`OK 52\n${frame(response)}`);
  }
  expect(await raw(sandbox, "v.sock", "CONNECT 51\n")).toBe("");
  const deep = `{"SleepPrep":{"drain_timeout_secs":1,"x":${"[".repeat(9999)}${"]".repeat(9999)}}}`;
  for (const bad of [
    frame("{"),
    frame('"Reboot"'),
    frame('{"SleepPrep":{}}'),
    frame(""),
    frame(deep),
    "\0\x04\0\x01",
  ]) {
    expect(await raw(sandbox, "v.sock", `CONNECT 52\n${bad}`)).toMatch(
      /^OK 52\n\0\0..\{"Error":\{"message":".+"\}\}$/s,
    );
  }
  expect(await clientOf(sandbox).ping()).toBe(true);
});

it("has a client that suits Firecracker's handshake, a byte at a time", async () => {
  const path = join(scratch(), "v.sock");
  const heard = [];
  const replies = [
    frame('{"WorkerStatus":{"status":"busy","new":1}}'),
    frame('{"Error":{"message":"oops"}}'),
    "\x7f\0\0\0",
    "",
  ];
  const server = createServer(async (socket) => {
    heard.push(
      `${
        (
          await once(
            socket.on("error", () => {}),
            "data",
          )
        )[0]
      }`,
    );
    const request = once(socket, "data");
    for (const byte of "OK 1073741824\n") await sleep(1).then(() => socket.write(byte));
    heard.push((await request)[0].toString("latin1"));
    for (const byte of replies.shift()) await sleep(1).then(() => socket.write(byte, "latin1"));
  }).listen(path);
  onTestFinished(() => server.close());
  const client = new LifecycleClient(path);
  expect(await client.workerStatus()).toEqual({ status: "busy", last_busy_at: null });
  await expect(client.sleepPrep(45)).rejects.toThrow("oops");
  expect(heard).toEqual([
    "CONNECT 52\n",
    frame('"WorkerStatus"'),
    "CONNECT 52\n",
    frame('{"SleepPrep":{"drain_timeout_secs":45}}'),
  ]);
  await expect(client.ping()).rejects.toMatchObject({ code: "limit_exceeded" });
  await expect(client.ping({ timeoutMs: 100 })).rejects.toMatchObject({ code: "timeout" });
  await expect(new LifecycleClient(`${path}.gone`).ping()).rejects.toMatchObject({ code: "agent_unreachable" });
});

it("reports health, checkpoints by name, and drains within the timeout", async () => {
  const sandbox = await agent.sandbox({ network: "none", user: "user" });
  const client = clientOf(sandbox);
  const manifest = {
    integrations: [
      { name: "good", health_cmd: "true", checkpoint_cmd: 'printf 12345 > "$INTEGRATION_STATE_DIR/data"' },
      { name: "sick", health_cmd: "echo ' no socket ' >&2; exit 1", checkpoint_cmd: "exit 3" },
      { name: "late", health_cmd: "sleep 60", health_timeout_secs: 1 },
      { name: "plain" },
    ],
  };
  await sandbox.files.write(
    "/etc/mvm/integrations.d/a.json",
    Buffer.from(`\ufeff${JSON.stringify(manifest, null, 1).replaceAll("\n", "\r\n")}`, "utf16le"),
  );
  await sandbox.files.write("/etc/mvm/integrations.d/b.json", '{"name":"../up"}');
  const blank = { last_checkpoint_at: null, state_size_bytes: 0 };
  await expect
    .poll(() => client.integrationStatus())
    .toEqual([
      { name: "good", status: "active", ...blank, health: { healthy: true, detail: "ok", checked_at: TIME } },
      {
        name: "sick",
        status: { error: "no socket" },
        ...blank,
        health: { healthy: false, detail: "no socket", checked_at: TIME },
      },
      expect.objectContaining({ name: "late", status: { error: "timed out after 1 s" } }),
      { name: "plain", status: "pending", ...blank, health: null },
      expect.objectContaining({
        name: "/etc/mvm/integrations.d/b.json",
        status: { error: expect.stringMatching(/^name: /) },
      }),
    ]);
  expect(await client.checkpointIntegrations(["good", "sick", "absent"])).toEqual({
    success: false,
    failed: ["absent", "sick"],
    detail: "absent: no manifest declares it; sick: exit code 3",
  });
  expect((await client.integrationStatus())[0]).toMatchObject({
    status: "paused",
    last_checkpoint_at: TIME,
    state_size_bytes: 5,
  });
  expect(await client.wake()).toBe(true);

  await sandbox.start("sleep 600", { tag: "job" });
  expect(await client.workerStatus()).toEqual({ status: "busy", last_busy_at: TIME });
  expect(await client.sleepPrep(1)).toEqual({
    success: false,
    detail: expect.stringMatching(/process \d+ is still running/),
  });
  await sandbox.kill("job");
  await sandbox.start("sleep 0.5; touch /tmp/done");
  expect(await client.sleepPrep(60)).toEqual({ success: true, detail: null });
  expect((await sandbox.files.stat("/tmp/done")).type).toBe("file");
  expect(await statusOf(sandbox)).toBe("running");
});

it.each(["container", "vm"])(
  "%s: checkpoints before a pause, restores after it, and keeps secrets off the disk",
  async (driver) => {
    const file = join(scratch(), "key");
    const [first, second, token] = ["one", "two", "api"].map((word) => `${word}-${crypto.randomUUID()}`);
    writeFileSync(file, first);
    const sandbox = await agent.sandbox({
      driver,
      ...(driver === "container" && { diskMb: 32 }),
      user: "user",
      secrets: { key: { file }, token },
    });
    expect(sandbox.info.secrets).toEqual(["key", "token"]);
    expect((await sandbox.exec("cat /run/secrets/key; stat -c ' %U %a' /run/secrets/key")).stdout).toBe(
      `${first} user 400\n`,
    );
    await declare(sandbox, {
      name: "chat",
      checkpoint_cmd: "echo checkpoint >> /tmp/log",
      restore_cmd: "ls /run/secrets/ | xargs echo restore >> /tmp/log",
    });

    await sandbox.pause();
    await expect(clientOf(sandbox).ping()).resolves.toBe(false);
    await expect(clientOf(sandbox).wake()).rejects.toThrow(/is paused/);
    const disks = ["--include=*.qcow2", "--include=*.ext4"];
    const search = async (text) =>
      (await capture(["grep", "-rlF", ...disks, text, agent.machineOf(sandbox.id).path])).code;
    expect([await search("echo checkpoint"), await search(token)]).toEqual([0, 1]);
    writeFileSync(file, second);
    await sandbox.update({ secrets: { token: null, added: "new" } });
    await sandbox.resume();
    expect((await sandbox.exec("cat /tmp/log /run/secrets/key")).stdout).toBe(
      `checkpoint\nrestore added key\n${second}`,
    );

    await sandbox.snapshot(`secretive-${driver}`, { diskOnly: driver === "container" });
    expect((await sandbox.exec("cat /run/secrets/added")).stdout).toBe("new");
    const copy = await agent.sandbox({ template: `secretive-${driver}` });
    expect((await copy.exec("ls /run/secrets/")).stdout).toBe("");
    for (const secret of [first, second, token]) expect(agent.log).not.toContain(secret);
  },
);

it("cancels a sleep, but not a pause by hand, for a critical integration that fails", async () => {
  const sandbox = await agent.sandbox({ network: "none" });
  await declare(sandbox, { name: "a", checkpoint_cmd: "echo down > /a", restore_cmd: "echo up > /a" });
  await declare(sandbox, {
    name: "b",
    critical: true,
    checkpoint_cmd: "test -e /fixed || { echo locked >&2; false; }",
  });
  await declare(sandbox, { name: "c", checkpoint_cmd: "false" });
  await sandbox.update({ sleepAfterSec: 1 });
  await expect.poll(() => logged(agent, "sandbox.sleep_cancelled", sandbox)[0]).toMatch(/critical.*b: locked/);
  expect(logged(agent, "sandbox.asleep", sandbox)).toEqual([]);
  expect(await sandbox.files.readText("/a")).toBe("up\n");
  expect((await sandbox.pause()).status).toBe("paused");
  await sandbox.resume();

  await sandbox.files.write("/fixed", "");
  await until(sandbox, "asleep");
  await expect(clientOf(sandbox).workerStatus()).rejects.toThrow(/is asleep/);
  expect(await clientOf(sandbox).wake()).toBe(true);
  expect(logged(agent, "sandbox.woke", sandbox)).toEqual(["a Wake request"]);
});

it("says so when it pauses without a manifest that it cannot read", async () => {
  const sandbox = await agent.sandbox({ network: "none" });
  await sandbox.files.write("/etc/mvm/integrations.d/db.json", '{"name":"db","checkpoint_cmd":"sync",}');
  expect((await sandbox.pause()).status).toBe("paused");
  expect(logged(agent, "sandbox.checkpoint_failed", sandbox)).toEqual([expect.stringContaining("/db.json: ")]);
});

it("holds connections from before a checkpoint stops the server until a restore has started it again", async () => {
  const sandbox = await agent.sandbox({ ports: [80] });
  const visit = async () => (await fetch(`http://127.0.0.1:${sandbox.info.ports[0].hostPort}/hostname`)).text();
  await declare(sandbox, {
    name: "web",
    checkpoint_cmd: "killall httpd; sleep 0.5",
    restore_cmd: "sleep 0.5; httpd -h /etc",
  });
  await sandbox.update({ sleepAfterSec: 1 });
  await agent.untilChanging(sandbox.id, "sleep");
  await sleep(200);
  expect(await visit()).toBe(`${sandbox.id}
`);
  await until(sandbox, "asleep");
  await agent.restart();
  expect(await visit()).toBe(`${sandbox.id}
`);
});

it("restores nothing over a live program that it did not checkpoint itself", async () => {
  const sandbox = await agent.sandbox({ network: "none" });
  await declare(sandbox, { name: "a", checkpoint_cmd: "true", restore_cmd: "touch /restored" });
  await clientOf(sandbox).checkpointIntegrations();
  await agent.restart();
  expect((await sandbox.exec("test -e /restored")).exitCode).toBe(1);
});

it("takes secrets from the command line without showing them there", async () => {
  const run = (...args) =>
    agent.cli(["run", "--image", "minimal", ...args, "cat", "/run/secrets/KEY"], { env: { KEY: "from-env" } });
  expect((await run("--secret", "KEY")).stdout).toBe("from-env");
  const typed = await run("--secret", "KEY=hunter2");
  expect(typed).toMatchObject({ code: 125, stderr: expect.stringContaining('the file of the secret "KEY" (ENOENT)') });
  expect(typed.stderr + agent.log).not.toContain("hunter2");
});

it.each(["container", "vm"])(
  "%s: lets a guest see and wake its own tenant's workloads, and no others",
  async (driver) => {
    const [gateway, worker, stranger, loner] = await Promise.all([
      served(agent, { driver, tenant: "alice", network: "none" }),
      agent.sandbox({ tenant: "alice", pool: "workers", name: "worker", sleepAfterSec: 1 }),
      agent.sandbox({ tenant: "bob", pool: "workers", sleepAfterSec: 1 }),
      agent.sandbox({ network: "none" }),
    ]);
    const about = (tenant_id, pool_id, instance_id) => ({ tenant_id, pool_id, instance_id });
    const ask = async (request) => (await errands(agent, gateway, ["host", request]))[0];
    for (const each of [worker, stranger]) await until(each, "asleep");

    for (const target of [
      about("bob", "workers", stranger.id),
      about("alice", "workers", stranger.id),
      about("alice", "default", worker.id),
      about("alice", "workers", "nobody"),
    ]) {
      for (const verb of ["WakeInstance", "QueryInstanceStatus"])
        expect(await ask({ [verb]: target })).toEqual({ Error: { message: "instance not found" } });
    }
    expect(await statusOf(stranger)).toBe("asleep");
    const query = frame(JSON.stringify({ QueryInstanceStatus: about("alice", "workers", worker.id) }));
    expect(await raw(gateway, "v.sock_53", query)).toBe(
      frame(`{"InstanceStatus":{"status":"sleeping","guest_ip":"${worker.info.hostIp}"}}`),
    );
    expect(await raw(stranger, "v.sock_53", query)).toContain("instance not found");
    expect(await raw(loner, "v.sock_53", query)).toContain("no tenant");

    const wake = { WakeInstance: about("alice", "workers", "worker") };
    expect(await ask(wake)).toEqual({ WakeResult: { success: true, detail: null } });
    await worker.pause();
    expect(await ask(wake)).toEqual({ WakeResult: { success: false, detail: expect.stringContaining("paused") } });
    expect(await ask("Nonsense")).toHaveProperty("Error");
  },
);
