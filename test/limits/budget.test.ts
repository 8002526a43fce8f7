// Many large calls at once, at an agent and at a hub that the kernel kills if they grow too much.
import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { basename, join } from "node:path";
import { gzipSync } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { Cgroup } from "../../src/linux/cgroup.js";
import { findCgroupBase } from "../../src/linux/cgroup-layout.js";
import { envelope } from "../../src/wire/envelopes.js";
import { HostAgentService, WriteFileRequestSchema } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { SpawnRequestSchema } from "../../src/wire/gen/hostler/v1/process_pb.js";
import { MiB } from "../../src/wire/limits.js";
import { sharedFleet } from "../support/fleet.js";
import { cappedAgent } from "./capped-agent.js";

const INPUT = Buffer.alloc(60 * MiB, "hostler");
const WRITE_FILE = "/hostagent.v1.HostAgentService/WriteFile";

const atOnce = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

async function floodWithOutput(sandbox, count) {
  const failures = await atOnce(count, () => sandbox.exec(["cat", "/dev/zero"]).catch(({ message }) => message));
  expect(new Set(failures)).toEqual(new Set([expect.stringMatching(/output is over the 64 MiB limit/)]));
}

async function floodWithInput(sandbox, count, stdin = INPUT) {
  const counts = await atOnce(count, async () => (await sandbox.exec(["wc", "-c"], { stdin })).stdout);
  expect(new Set(counts)).toEqual(new Set([`${stdin.length}\n`]));
}

async function echo(sandbox, count, stdin) {
  const text = stdin.toString();
  const matches = await atOnce(count, async () => (await sandbox.exec(["cat"], { stdin })).stdout === text);
  expect(new Set(matches)).toEqual(new Set([true]));
}

describe("an agent", () => {
  const agent = cappedAgent({ config: '[agent]\nlisten = "127.0.0.1:0"\nbuffer_mb = 64\n[sandbox]\npool = 0' });
  let sandbox;
  let baseUrl;
  let authorization;

  const gauge = async (name) => {
    const text = await (await fetch(`${baseUrl}/metrics`, { headers: { authorization } })).text();
    return Number(new RegExp(`^hostler_buffer_${name} (\\d+)`, "m").exec(text)[1]);
  };
  const post = (path, headers, options = {}) => {
    const sent = request(baseUrl + path, {
      method: "POST",
      agent: false,
      headers: { authorization, ...headers },
      ...options,
    });
    onTestFinished(() => void sent.destroy());
    return sent.on("error", () => {});
  };
  /** Promises a large body, and sends none of it. */
  const stalledUpload = () => {
    const sent = post(WRITE_FILE, { "content-type": "application/proto", "content-length": INPUT.length });
    sent.flushHeaders();
    return sent;
  };

  beforeAll(async () => {
    baseUrl = `http://${(await agent.hostler.info()).listen}`;
    authorization = `Bearer ${(await agent.cli(["token", "create"])).stdout.trim()}`;
    sandbox = await agent.hostler.create({ network: "none", memoryMb: 1024 });
  });

  const untilAllIsBack = () =>
    expect.poll(async () => [await gauge("held_bytes"), await gauge("waiting_calls")]).toEqual([0, 0]);

  it("lets large inputs and outputs take turns, and serves a bystander meanwhile", async () => {
    const flood = Promise.all([floodWithOutput(sandbox, 8), floodWithInput(sandbox, 8)]);
    await expect.poll(() => gauge("waiting_calls")).toBeGreaterThan(8);
    await agent.servesOthers();
    await flood;
    await untilAllIsBack();
  });

  it("serves the largest call, though it is twice the budget", () => echo(sandbox, 1, Buffer.alloc(64 * MiB, "x")));

  it.each([
    ["gRPC", createGrpcTransport, { nodeOptions: { maxSessionMemory: 1024 } }, 4],
    ["JSON", createConnectTransport, { httpVersion: "1.1", useBinaryFormat: false }, 0.5],
  ])("lets files take turns in %s", async (_name, transport, options, megabytes) => {
    const client = createClient(HostAgentService, transport({ baseUrl, idleConnectionTimeoutMs: 100, ...options }));
    const file = { sandboxId: sandbox.id, path: "/tmp/file", content: INPUT.subarray(0, megabytes * MiB) };
    await atOnce(16, () => client.writeFile(file, { headers: { authorization } }));
    const read = await atOnce(16, () => client.readFile(file, { headers: { authorization } }));
    expect(read.filter(({ content }) => file.content.equals(content)).length).toBe(16);
    await untilAllIsBack();
  });

  it("gives a large file in JSON", async () => {
    const content = INPUT.subarray(0, 20 * MiB + 1);
    await sandbox.files.write("/tmp/large", content);
    const answer = await fetch(`${baseUrl}/hostagent.v1.HostAgentService/ReadFile`, {
      method: "POST",
      headers: { authorization, "content-type": "application/json" },
      body: JSON.stringify({ sandboxId: sandbox.id, path: "/tmp/large" }),
    });
    expect((await answer.json()).content === content.toString("base64")).toBe(true);
  });

  it("counts a compressed request by what it holds", async () => {
    const file = { sandboxId: sandbox.id, path: "/tmp/inflated", content: INPUT.subarray(0, 20 * MiB) };
    const body = gzipSync(toBinary(WriteFileRequestSchema, create(WriteFileRequestSchema, file)));
    const headers = { authorization, "content-type": "application/proto", "content-encoding": "gzip" };
    const statuses = await atOnce(
      8,
      async () => (await fetch(baseUrl + WRITE_FILE, { method: "POST", headers, body })).status,
    );
    expect(new Set(statuses)).toEqual(new Set([200]));
  });

  it("takes back the share of a call that is aborted, whether it holds or waits", async () => {
    const holder = stalledUpload();
    await expect.poll(() => gauge("held_bytes")).toBe(INPUT.length);
    const controller = new AbortController();
    const waiter = sandbox.exec(["cat"], { stdin: INPUT, signal: controller.signal }).catch(({ code }) => code);
    await expect.poll(() => gauge("waiting_calls")).toBe(1);
    controller.abort();
    expect(await waiter).toBe("cancelled");
    holder.destroy();
    await untilAllIsBack();
  });

  it("takes back the shares of pipelined requests", async () => {
    const socket = connect(new URL(baseUrl).port, "127.0.0.1").on("error", () => {});
    const body = JSON.stringify({ sandboxId: sandbox.id, cmd: "sleep", args: ["100"] });
    const head = `host: agent\r\nauthorization: ${authorization}\r\ncontent-type: application/json\r\ncontent-length: ${body.length}`;
    socket.write(`POST /hostagent.v1.HostAgentService/Exec HTTP/1.1\r\n${head}\r\n\r\n${body}`.repeat(3));
    await expect.poll(async () => (await sandbox.exec("pidof sleep")).stdout.split(" ").length).toBe(3);
    socket.destroy();
    await untilAllIsBack();
  });

  it("refuses a stalled upload by name, when another call needs its room", async () => {
    const answered = once(stalledUpload(), "response");
    await expect.poll(() => gauge("held_bytes")).toBe(INPUT.length);
    await floodWithInput(sandbox, 1);
    const [answer] = await answered;
    const { code, message } = JSON.parse(Buffer.concat(await answer.toArray()));
    expect(code).toBe("unavailable");
    expect(message).toMatch(/^the agent's memory budget of 64 MiB is used up.* stalled .* raise \[agent\] buffer_mb$/);
  });

  it("keeps streams that nobody reads within the budget", async () => {
    const spawn = create(SpawnRequestSchema, { sandbox: sandbox.id, command: { cmd: "cat", args: ["/dev/zero"] } });
    const streams = await atOnce(150, async () => {
      // The kernel would take megabytes of each on TCP.
      const local = { socketPath: join(agent.home, "agent.sock") };
      const sent = post("/hostler.v1.ProcessService/Spawn", { "content-type": "application/connect+proto" }, local);
      await once(sent.end(envelope(0, toBinary(SpawnRequestSchema, spawn))), "response");
      return sent;
    });
    await expect.poll(() => gauge("held_bytes")).toBeGreaterThan(30 * MiB);
    await echo(agent.bystander, 1, INPUT.subarray(0, 8 * MiB));
    expect(await gauge("held_bytes")).toBeLessThanOrEqual(64 * MiB);
    for (const stream of streams) stream.destroy();
    await untilAllIsBack();
  });
});

describe("a hub", () => {
  const fleet = sharedFleet([["only", { agent: { buffer_mb: 64 } }]], { flags: ["--buffer-mb", "64"] });
  const cgroup = Cgroup.beneath(findCgroupBase(), `cap-${basename(fleet.home)}`);
  let sandbox;

  beforeAll(async () => {
    sandbox = await fleet.hostler.create({ network: "none" });
    cgroup.create();
    cgroup.limit({ memoryBytes: 384 * MiB });
    await cgroup.add(fleet.hubs[0].pid);
  });
  afterEach(() => expect([fleet.hubs[0].running, cgroup.oomKills()]).toEqual([true, 0]));
  afterAll(() => fleet.hubs[0].kill("SIGTERM").finally(() => cgroup.destroy()));

  it("lets calls that are large both ways take turns, at itself and at their host", async () => {
    const flood = echo(sandbox, 8, INPUT.subarray(0, 20 * MiB));
    expect((await sandbox.exec("echo here")).stdout).toBe("here\n");
    await flood;
  });
});
