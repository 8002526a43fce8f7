import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { Hostler } from "hostler";
import { beforeAll, expect, it } from "vitest";
import { WebSocket } from "ws";
import { capture, sharedAgent } from "../support/agent.js";
import { callAgent, startProgram, statusOf } from "../support/served.js";

const agent = sharedAgent({ config: '[agent]\nlisten = "127.0.0.1:0"\n[sandbox]\npool = 0' });
let sandbox;
let at;
beforeAll(async () => {
  sandbox = await agent.hostler.create({ name: "web" });
  at = `/proxy/${sandbox.id}`;
  await startProgram(sandbox);
});

async function echoed(url, options) {
  const socket = new WebSocket(url, options);
  await once(socket, "open");
  socket.send("hello");
  const [data] = await once(socket, "message");
  socket.close();
  await once(socket, "close");
  return `${data}`;
}

it("forwards as Wrenn's proxy does, also to the guest's loopback", async () => {
  const headers = { "x-mine": "1", authorization: "Basic x", connection: "x-hop", "x-hop": "1" };
  const seen = JSON.parse((await callAgent(agent, `${at}/83/a%20b/?q=1`, { headers })).body);
  expect(seen).toMatchObject({
    url: "/a%20b/?q=1",
    headers: { host: `${sandbox.info.hostIp}:83`, "x-mine": "1", authorization: "Basic x" },
  });
  expect(seen.headers).not.toHaveProperty("x-hop");
  expect(JSON.parse((await callAgent(agent, "/proxy/web/80?q")).body).url).toBe("/?q");
  const body = randomBytes(20 << 20);
  expect((await callAgent(agent, `${at}/80/echo`, { body })).bytes.equals(body)).toBe(true);

  const locations = {
    "/login?to=/": `${at}/80/login?to=/`,
    [`http://${sandbox.info.hostIp}/x`]: `${at}/80/x`,
    "http://localhost:80/x#y": `${at}/80/x#y`,
    "//example.test/x": "//example.test/x",
    next: "next",
  };
  for (const [given, expected] of Object.entries(locations)) {
    expect((await callAgent(agent, `${at}/80/redirect`, { body: given })).headers.location).toBe(expected);
  }
  const statuses = {
    [`${at}/0/`]: 400,
    [`${at}/65536/`]: 400,
    [`${at}/8x/`]: 400,
    [at]: 400,
    "/proxy/nobody/80/": 503,
    [`${at}/99/`]: 502,
  };
  for (const [path, status] of Object.entries(statuses))
    expect([path, (await callAgent(agent, path)).status]).toEqual([path, status]);
});

it("demands the token on TCP, keeps it from the sandbox, and speaks WebSocket and HTTP/2", async () => {
  const { listen } = await agent.hostler.info();
  const token = (await agent.cli(["token", "create"])).stdout.trim();
  const headers = { authorization: `Bearer ${token}` };
  expect((await fetch(`http://${listen}${at}/80/`)).status).toBe(401);
  expect(await (await fetch(`http://${listen}${at}/80/`, { headers })).text()).not.toContain(token);
  await expect(echoed(`ws://${listen}${at}/80/chat`)).rejects.toThrow(/401/);
  await expect(echoed(`ws://${listen}${at}/99/`, { headers })).rejects.toThrow(/502/);
  expect(await echoed(`ws://${listen}${at}/80/chat?x`, { headers })).toBe("/chat?x hello");

  const session = connectHttp2(`http://${listen}`);
  expect(await text(session.request({ ":path": `${at}/80/echo`, ":method": "POST", ...headers }).end("two"))).toBe(
    "two",
  );
  session.close();
  const offer = [
    "curl",
    "-s",
    "--http2",
    "--unix-socket",
    join(agent.home, "agent.sock"),
    "-H",
    "content-type: application/json",
    "-d",
    "{}",
  ];
  expect((await capture([...offer, `http://agent${at}/80/echo`])).stdout).toBe("{}");
  expect((await capture([...offer, "http://agent/hostler.v1.SandboxService/List"])).stdout).toContain(sandbox.id);

  await using remote = new Hostler({ url: `http://${listen}`, token });
  for (const options of [
    { network: "allow=10.0.0.0/8" },
    { ports: ["22:22"] },
    { secrets: { key: { file: "/etc/passwd" } } },
  ]) {
    await expect(remote.create(options)).rejects.toMatchObject({ code: "forbidden" });
  }
});

it("lets go of the guest's connection when the caller leaves in mid-answer", async () => {
  const open = async () => (await sandbox.exec("netstat -tn | grep -c ':83 .*\\(ESTAB\\|CLOSE_W\\|FIN_W\\)'")).stdout;
  const callers = Array.from({ length: 20 }, () => connect(join(agent.home, "agent.sock")));
  for (const caller of callers) caller.write(`GET ${at}/83/events HTTP/1.1\r\nhost: agent\r\n\r\n`);
  await Promise.all(callers.map((caller) => once(caller, "data")));
  expect(await open()).toBe("40\n");
  for (const [index, caller] of callers.entries()) index % 2 ? caller.destroy() : caller.end();
  await expect.poll(open).toBe("0\n");
});

it("gives a preview URL that is private unless told otherwise, and outlasts the agent", async () => {
  const url = await sandbox.previewUrl(80);
  const open = new URL("..", url).href;
  expect((await agent.cli(["preview", "web", "80"])).stdout).toBe(`${url}\n`);
  await agent.restart();
  expect((await (await fetch(`${url}page?x=1`)).json()).url).toBe("/page?x=1");
  expect((await fetch(url.slice(0, -1))).url).toBe(url);
  expect((await fetch(new URL("/app.js", url), { referrer: `${url}page` })).url).toBe(`${url}app.js`);
  expect(await echoed(`${url.replace("http", "ws")}chat`)).toBe("/chat hello");
  for (const wrong of [open, url.replace(/.\/$/, "x/"), url.replace("/80/", "/83/"), new URL(`${at}/80/`, url)]) {
    expect((await fetch(wrong)).status).toBe(403);
  }
  expect(agent.log).not.toContain(url.split("/").at(-2));

  expect(await sandbox.previewUrl(80, { public: true })).toBe(open);
  expect((await fetch(open)).status).toBe(200);
  await sandbox.revokePreview(80);
  expect([(await fetch(open)).status, (await fetch(url)).status]).toEqual([403, 403]);
  expect(await sandbox.previewUrl(80)).not.toBe(url);
});

it("wakes a sandbox that is asleep, but not one that is paused", async () => {
  await sandbox.update({ sleepAfterSec: 1 });
  await expect.poll(() => statusOf(sandbox)).toBe("asleep");
  expect((await agent.wrenn.listSandboxes({})).sandboxes).toMatchObject([
    { status: "paused", metadata: { sleep: "asleep" } },
  ]);
  expect((await fetch(await sandbox.previewUrl(80))).status).toBe(200);
  await sandbox.pause();
  expect((await callAgent(agent, `${at}/80/`)).status).toBe(503);
});
