// Messages that are small enough, and would take gigabytes to decode.
import { gzipSync } from "node:zlib";
import { createClient } from "@connectrpc/connect";
import { compressionGzip, createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import { beforeAll, expect, it } from "vitest";
import { envelope } from "../../src/wire/envelopes.js";
import { HostAgentService } from "../../src/wire/gen/hostagent/v1/hostagent_pb.js";
import { MiB } from "../../src/wire/limits.js";
import { cappedAgent } from "./capped-agent.js";

const agent = cappedAgent({ config: '[agent]\nlisten = "127.0.0.1:0"\n[sandbox]\npool = 0' });
let [baseUrl, authorization] = [];

beforeAll(async () => {
  baseUrl = `http://${(await agent.hostler.info()).listen}`;
  authorization = `Bearer ${(await agent.cli(["token", "create"])).stdout.trim()}`;
});

const mounts = Buffer.alloc(16 * MiB, Buffer.of(0x52, 0));
const unknownFields = Buffer.alloc(16 * MiB, Buffer.of(0xf8, 0x07, 1)).subarray(0, 15 * MiB);
const json = Buffer.from(`{"mounts":[${"{},".repeat(4 * MiB)}{}]}`);

it.each([
  ["binary", "Create", "proto", mounts],
  ["unknown fields", "Create", "proto", unknownFields],
  ["binary with a deadline", "Create", "proto", mounts, { "connect-timeout-ms": "60000" }],
  ["compressed binary", "Create", "proto", gzipSync(mounts), { "content-encoding": "gzip" }],
  ["JSON", "Create", "json", json],
  ["compressed JSON", "Create", "json", gzipSync(json), { "content-encoding": "gzip" }],
  ["a stream", "CreateWithProgress", "connect+proto", envelope(0, mounts)],
  ["a stream of JSON", "CreateWithProgress", "connect+json", envelope(0, json)],
  ["the end of a stream", "CreateWithProgress", "connect+proto", envelope(2, json), { "connect-timeout-ms": "60000" }],
  ["gRPC-Web", "Create", "grpc-web+proto", envelope(0, mounts)],
  ["compressed gRPC-Web", "Create", "grpc-web", envelope(1, gzipSync(mounts)), { "grpc-encoding": "gzip" }],
])("refuses too many values in %s", async (_name, method, type, body, more = {}) => {
  const headers = { authorization, "content-type": `application/${type}`, ...more };
  const answer = await fetch(`${baseUrl}/hostler.v1.SandboxService/${method}`, { method: "POST", headers, body });
  expect((await answer.text()).replaceAll("%20", " ")).toContain("holds more than 1000000 values");
});

it.each([
  ["gRPC", createGrpcTransport, {}],
  ["compressed gRPC", createGrpcTransport, { sendCompression: compressionGzip }],
  ["JSON", createConnectTransport, { httpVersion: "1.1", useBinaryFormat: false }],
  ["binary", createConnectTransport, { httpVersion: "1.1" }],
])("takes a file whose content looks like that, in %s", async (name, transport, options) => {
  const client = createClient(HostAgentService, transport({ baseUrl, idleConnectionTimeoutMs: 100, ...options }));
  const content = mounts.subarray(0, 4 * MiB);
  await client.writeFile({ sandboxId: agent.bystander.id, path: `/${name}`, content }, { headers: { authorization } });
  expect(content.equals(await agent.bystander.files.read(`/${name}`))).toBe(true);
});
