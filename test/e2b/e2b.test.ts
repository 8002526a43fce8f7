import { once } from "node:events";
import { readdirSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import * as e2b from "e2b";
import * as older from "e2b-2.45";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { sharedAgent } from "../support/agent.js";
import { LONG } from "../support/long.js";
import { INTERNET, sharedWorld, WHO } from "../support/world.js";
import { insideSuite } from "./inside.js";
import { apiSuite, stateSuite } from "./sandboxes.js";
import { ask, output, ownSandbox, pointSdkAt, startServer } from "./support.js";

const PORT = 7070;
const world = sharedWorld();
const agent = sharedAgent({ world, config: `[agent]\nlisten = "127.0.0.1:${PORT}"\n[sandbox]\npool = 0` });

// The agent's host is a network namespace of its own.
const relay = createServer({ noDelay: true }, (near) => {
  const far = world.host.connect("127.0.0.1", PORT).setNoDelay(true);
  for (const [from, to] of [
    [near, far],
    [far, near],
  ])
    from.on("error", () => to.destroy()).pipe(to);
});
afterAll(() => relay.close().unref());
pointSdkAt(async () => {
  await once(relay.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${relay.address().port}`, key: (await agent.cli(["token", "create"])).stdout.trim() };
});

describe.each([
  ["2.52", e2b],
  ["2.45", older],
])("SDK %s on containers", (_version, sdk) => {
  insideSuite(sdk, "base");
  apiSuite(sdk);
  if (sdk === e2b) stateSuite(sdk, "base", { keepsProcesses: false });
});

describe("on VMs", () => {
  beforeAll(async () => {
    await using source = await agent.hostler.create({ image: "base", driver: "vm" });
    expect((await source.exec("sudo whoami")).stdout).toBe("root\n");
    await source.snapshot("base-vm");
  });
  if (LONG) insideSuite(e2b, "base-vm");
  stateSuite(e2b, "base-vm", { keepsProcesses: true });
});

describe("the base image", () => {
  it("has the tools that programs assume, and nothing of the host's own", async () => {
    const sandbox = await ownSandbox(e2b, {});
    expect(await output(sandbox, "node -v; sort --version | head -c 10")).toBe(`${process.version}\nsort (GNU `);
    const python = "import json, sqlite3, ssl; print(ssl.create_default_context().cert_store_stats()['x509'] > 50)";
    expect(await output(sandbox, `python3 -c "${python}"`)).toBe("True\n");
    await sandbox.git.init("repo");
    await sandbox.files.write("repo/a", "b");
    await sandbox.git.add("repo");
    await sandbox.git.commit("repo", "first", { authorName: "A", authorEmail: "a@example.test" });
    expect(await output(sandbox, "git clone -q repo copy && git -C copy log --format=%s")).toBe("first\n");

    const sudo = `export A=1; sudo id -un; sudo -u nobody id -un; sudo sh -c 'echo "[$A]" $HOME'; sudo -nE B=2 sh -c 'echo $A$B'
      sudo -i pwd; echo 'a b' | sudo tee /etc/mine; sudo -u absent true || sudo --odd true || echo refused`;
    expect(await output(sandbox, sudo)).toBe("root\nnobody\n[] /root\n12\n/root\na b\nrefused\n");
    await expect(sandbox.commands.run("sudo id", { user: "nobody" })).rejects.toThrow(e2b.CommandExitError);
    const [layer] = agent.assets("base-");
    expect(
      readdirSync(join(agent.home, "assets", layer, "root/etc"))
        .sort()
        .join(" "),
    ).toBe("group nsswitch.conf os-release passwd pki profile ssl");
  });

  it("gives way to an image of its name", async () => {
    await agent.hostler.images.build("base", { from: "base", run: ["echo fuller > /etc/mark"] });
    expect(await output(await ownSandbox(e2b, {}), "cat /etc/mark; whoami")).toBe("fuller\nuser\n");
    await agent.hostler.images.remove("base");
    expect(await (await ownSandbox(e2b, {})).files.exists("/etc/mark")).toBe(false);
    await expect(agent.hostler.images.remove("base")).rejects.toMatchObject({ code: "not_found" });
  });
});

it("keeps to its allow-list, and changes it", async () => {
  const sandbox = await ownSandbox(e2b, { allowInternetAccess: false });
  const reachable = async () =>
    output(
      sandbox,
      `for to in example.test ${INTERNET.other}; do cat < /dev/tcp/$to/${WHO} > /dev/null && echo $to; done; true`,
    );
  expect([await reachable(), (await sandbox.getInfo()).allowInternetAccess]).toEqual(["", false]);
  const network = { allowOut: ["example.test"], denyOut: [e2b.ALL_TRAFFIC] };
  await sandbox.updateNetwork(network);
  expect([await reachable(), (await sandbox.getInfo()).network]).toEqual(["example.test\n", network]);
  await sandbox.updateNetwork({});
  expect(await reachable()).toBe(`example.test\n${INTERNET.other}\n`);
  await sandbox.updateNetwork({ ...network, allowOut: [INTERNET.other] });
  expect(await reachable()).toBe(`${INTERNET.other}\n`);
});

it("reboots on request, stops at a timeout, and mounts volumes", async () => {
  const lifecycle = { onTimeout: { action: "pause", keepMemory: false } };
  const sandbox = await ownSandbox(e2b, { lifecycle, volumeMounts: { "/data": "shared" } });
  expect((await sandbox.getInfo()).volumeMounts).toEqual([{ name: "shared", path: "/data" }]);
  await (await sandbox.commands.run("echo kept > /data/file; sleep 600", { background: true })).disconnect();
  await expect.poll(() => sandbox.files.exists("/data/file")).toBe(true);
  await sandbox.pause();
  await sandbox.connect({ onResume: "reboot" });
  expect([await sandbox.commands.list(), await sandbox.files.read("/data/file")]).toEqual([[], "kept\n"]);
  await sandbox.setTimeout(0);
  await expect
    .poll(async () => (await agent.hostler.get(sandbox.sandboxId)).info)
    .toMatchObject({ status: "stopped", detail: "its lifetime ran out" });
});

it("names the limit that ended a command or an upload", async () => {
  const small = await agent.sandbox({ image: "base", memoryMb: 64, diskMb: 16 });
  const sandbox = await e2b.Sandbox.connect(small.id);
  const glutton = await sandbox.commands.run("exec tail /dev/zero", { background: true });
  await expect(glutton.wait()).rejects.toThrow(/ran out of memory/);
  await expect((await sandbox.commands.connect(glutton.pid)).wait()).rejects.toThrow(/ran out of memory/);
  await expect(sandbox.files.write("large", new Blob([Buffer.alloc(18 << 20)]))).rejects.toThrow(
    e2b.NotEnoughSpaceError,
  );
});

it("lets nobody into a sandbox without that sandbox's own token", async () => {
  const original = await agent.sandbox({ id: "reused", image: "base" });
  const [sandbox, other] = [await e2b.Sandbox.connect("reused"), await ownSandbox(e2b, {})];
  expect((await sandbox.getInfo()).endAt.getUTCFullYear()).toBe(9999);
  // One that was made through another door has no public ports.
  await startServer(sandbox);
  expect((await ask("/", { headers: { host: sandbox.getHost(8000) } })).status).toBe(403);
  const paths = ["/health", "/files?path=/etc/passwd", "/process.Process/List"];
  const statuses = (token) =>
    Promise.all(
      paths.map(
        async (path) => (await ask(path, { headers: { "e2b-sandbox-id": "reused", "x-access-token": token } })).status,
      ),
    );
  expect(await statuses(sandbox.envdAccessToken)).toEqual([204, 200, 400]);
  for (const token of ["", other.envdAccessToken, sandbox.trafficAccessToken, process.env.E2B_API_KEY])
    expect(await statuses(token)).toEqual([401, 401, 401]);
  await original.destroy();
  await agent.sandbox({ id: "reused" });
  expect(await statuses(sandbox.envdAccessToken)).toEqual([401, 401, 401]);
  expect((await ask("/health", { headers: { host: "10-0-0-5.example.test" } })).body).toBe("ok\n");
});

it("answers bad input with a clear error, and keeps a quiet stream alive", async () => {
  const sandbox = await ownSandbox(e2b, {});
  const headers = { "x-api-key": process.env.E2B_API_KEY };
  const inside = { "e2b-sandbox-id": sandbox.sandboxId, "x-access-token": sandbox.envdAccessToken };
  const post = (body, more) => ({ method: "POST", body, headers: more ? { ...inside, ...more } : headers });
  const bad = [
    ["/v2/sandboxes", post("{"), /not JSON/],
    ["/v2/sandboxes", post('{"timeout":-1}'), /timeout: expected an integer/],
    ["/v2/sandboxes", post('{"network":{"novel":1}}'), /does not know the option \\"network.novel/],
    ["/v2/sandboxes", post(`"${"x".repeat(1 << 20)}"`), /at most 1 MiB/],
    ["/v2/sandboxes?limit=0", { headers }, /limit must be/],
    ["/v2/sandboxes?nextToken=x", { headers }, /nextToken/],
    ["/sandboxes/%ff", { headers }, /percent-encoded/],
    ["/files?path=a", post("plain", { "content-encoding": "gzip" }), /not gzip/],
    ["/files?path=a", post("--b\r\n", { "content-type": "multipart/form-data; boundary=b" }), /ends before/],
    [
      "/process.Process/SendInput",
      post('{"process":{"pid":1},"input":{"stdin":"*"}}', { "content-type": "application/json" }),
      /base64/,
    ],
  ];
  for (const [path, options, message] of bad)
    expect(await ask(path, options)).toMatchObject({ status: 400, body: expect.stringMatching(message) });

  const message = Buffer.from(JSON.stringify({ process: { cmd: "sleep", args: ["1.2"] } }));
  const streaming = { "content-type": "application/connect+json", "keepalive-ping-interval": 1 };
  const { body } = await ask(
    "/process.Process/Start",
    post(Buffer.concat([Buffer.of(0, 0, 0, 0, message.length), message]), streaming),
  );
  expect(body).toMatch(/"start".*"keepalive".*"end"/s);
});

it("keeps tokens, commands and timeouts across a restart of the agent", async () => {
  const [sandbox, mortal] = await Promise.all([ownSandbox(e2b, {}), ownSandbox(e2b, {})]);
  const cat = await sandbox.commands.run("cat", { background: true, stdin: true });
  await mortal.setTimeout(1000);
  await agent.restart();
  await expect(cat.wait()).rejects.toThrow(e2b.SandboxError);
  await sandbox.commands.sendStdin(cat.pid, "still here");
  await sandbox.commands.closeStdin(cat.pid);
  expect((await (await sandbox.commands.connect(cat.pid)).wait()).stdout).toBe("still here");
  await expect.poll(() => mortal.isRunning()).toBe(false);
});

describe("what the door added to our own SDK and CLI", () => {
  it("sets lifetimes, labels and networks", async () => {
    const flags = [
      "--image",
      "minimal",
      "--lifetime",
      "1h",
      "--on-expiry",
      "pause",
      "--auto-resume",
      "-l",
      "a=1",
      "-l",
      "b=2",
    ];
    const sandbox = await agent.hostler.get((await agent.cli(["create", ...flags])).stdout.trim());
    onTestFinished(() => sandbox.destroy());
    expect(sandbox.info).toMatchObject({
      lifetimeSec: 3600,
      onExpiry: "pause",
      autoResume: true,
      expiresAt: expect.any(Date),
    });
    await agent.cli([
      "set",
      sandbox.id,
      "--lifetime",
      "0",
      "--no-auto-resume",
      "--net",
      "allow=a.test",
      "-l",
      "c=3",
      "--label-rm",
      "a",
    ]);
    const info = await sandbox.refresh();
    expect(info).toMatchObject({ lifetimeSec: 0, onExpiry: "pause", autoResume: false, network: "allow=a.test" });
    expect([info.labels, info.expiresAt]).toEqual([{ b: "2", c: "3" }, undefined]);
    await expect(sandbox.update({ network: "none" })).rejects.toMatchObject({ code: "unsupported" });
    await expect(sandbox.update({ onExpiry: "explode" })).rejects.toMatchObject({ code: "invalid_request" });
    expect((await sandbox.pause({ diskOnly: true })).status).toBe("stopped");
    expect(await sandbox.resume({ lifetimeSec: 60 })).toMatchObject({ status: "running", lifetimeSec: 60 });
  });

  it("watches, takes a user, and keeps metadata", async () => {
    const sandbox = await agent.sandbox();
    await sandbox.files.mkdir("a/b", { user: "user" });
    await using watch = await sandbox.files.watch("~", { recursive: true, user: "user" });
    await sandbox.files.write("a/b/file", "x", { user: "user", metadata: { kind: "é" } });
    await sandbox.files.rename("a", "moved", { user: "user" });
    expect(await sandbox.files.stat("/home/user/moved/b/file")).toMatchObject({
      owner: "user",
      metadata: { kind: "é" },
    });
    const seen = [];
    for await (const { type, name } of watch) {
      seen.push(`${type} ${name}`);
      if (name === "moved/b/file" && type === "create") await sandbox.exec("rm /home/user/moved/b/file");
      if (type === "remove") break;
    }
    expect(seen).toEqual(expect.arrayContaining(["write a/b/file", "rename a", "create moved", "remove moved/b/file"]));
  });
});
