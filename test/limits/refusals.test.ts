// One past each limit of docs/limits.md, at a real agent under a memory cap. bench/limits.ts has the times.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { connect } from "@nats-io/transport-node";
import { LifecycleClient } from "hostler";
import { stringify } from "smol-toml";
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from "vitest";
import { ration } from "../../src/core/data/allowance.js";
import { watch } from "../../src/hub/events.js";
import { connectUnix } from "../../src/linux/socket-path.js";
import { limits, MiB } from "../../src/wire/limits.js";
import { lengthPrefixed } from "../../src/wire/prefixed.js";
import { LICENSE, TestBroker } from "../support/nats.js";
import { RawClient } from "../support/raw-client.js";
import { cappedAgent } from "./capped-agent.js";

const ADDRESS = "127.0.0.1:7463";
const agent = cappedAgent({
  prepare: async () => {
    const root = join(agent.root, "data");
    mkdirSync(root);
    const settings = { ...broker.agentSettings, listen: ADDRESS };
    agent.configure(stringify({ agent: settings, sandbox: { pool: 0 }, instance: [{ id: "data", root }] }));
    await broker.start();
    // The panel's own connection takes all that it hears for JSON, which a pipe's frames are not.
    await broker.panel.close();
    broker.panel = await connect({ servers: broker.url, user: "panel", pass: "panel" });
  },
});
const broker = new TestBroker(agent.root, 7462);
let e2b;

beforeAll(async () => {
  const key = (await agent.cli(["token", "create"])).stdout.trim();
  const post = async (path, body, headers = { "x-api-key": key }) => {
    const answer = await (await fetch(`http://${ADDRESS}${path}`, { method: "POST", body, headers })).json();
    return answer.message ? Promise.reject(new Error(answer.message)) : answer;
  };
  const { sandboxID, envdAccessToken } = await post(`/sandboxes/${agent.bystander.id}/connect`, "{}");
  const inside = { "e2b-sandbox-id": sandboxID, "x-access-token": envdAccessToken, "content-type": "application/json" };
  e2b = { post, inside: (path, body, more) => post(path, body, { ...inside, ...more }) };
});
afterAll(() => broker.stop());

const past = (name, make) => Array.from({ length: limits[name] + 1 }, (_, index) => make(index));
const textPast = (name) => "x".repeat(limits[name] + 1);
const create = (options) => agent.hostler.create({ network: "none", ...options });
const runtime = () => join(agent.home, "workloads", agent.bystander.id, "runtime");
const fail = (message) => Promise.reject(new Error(message));
const stat = (body) => e2b.inside("/filesystem.Filesystem/Stat", body);

async function askLifecycle(bytes) {
  const socket = await connectUnix(join(runtime(), "v.sock_53"));
  socket.write(bytes);
  return fail(JSON.parse((await buffer(socket)).subarray(4)).Error.message);
}

/** Opens pipes as a hub would, and tells how that went. */
async function pipesTaken(greetings) {
  await expect.poll(() => broker.ask("host.cmd", { func: "ping" })).toMatchObject({ status: "success" });
  const [down, up] = [`corrosion.${LICENSE}.host.pipe`, `corrosion.${LICENSE}.reply.pipes`];
  const answers = new Map();
  const listening = broker.panel.subscribe(`${up}.*`, {
    callback: (_, { subject, data }) => answers.has(subject) || answers.set(subject, data[0]),
  });
  const send = (id, kind, body) =>
    broker.panel.publish(`${down}.${id}`, Buffer.from(`${kind}\0\0\0\0${body}`), { reply: `${up}.${id}` });
  const ids = greetings.map(() => crypto.randomUUID());
  for (const [index, id] of ids.entries()) send(id, "\x01", greetings[index]);
  await expect.poll(() => answers.size).toBe(ids.length);
  listening.unsubscribe();
  for (const id of ids) send(id, "\x05", "");
  await broker.ask("host.cmd", { func: "ping" });
  const busy = [...answers.values()].filter((kind) => kind === 6).length;
  return fail(`${ids.length - busy} taken, ${busy} refused`);
}

/** Asks `count` times as the guest of an instance, and then once more. */
async function askInTurn(count, apartMs, quotas) {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const ledger = { requests: {} };
  const data = { ledgers: { of: () => ledger, change: (_, change) => change(ledger) } };
  const ask = () => {
    vi.setSystemTime(Date.now() + apartMs);
    ration(data, { id: "a", record: {} }, { door: "guest" }, "of those", quotas);
  };
  for (let asked = 0; asked < count; asked++) expect(ask).not.toThrow();
  ask();
}

/** The limit, what goes past it, and what is said to that. */
const CASES = [
  [
    "tokenWorkloads",
    () => {
      const only = Array.from({ length: limits.tokenWorkloads + 1 }, (_, index) => `box${index}`);
      return agent.hostler.rpc.host.createToken({ role: "scoped", only });
    },
    /from 1 to 64 sandboxes or instances/,
  ],
  [
    "unaryBytes",
    () => agent.bystander.exec("cat", { stdin: Buffer.alloc(limits.unaryBytes + 1) }),
    /input is over the 64 MiB limit; use Spawn/,
  ],
  ["unaryBytes", () => agent.bystander.exec("cat /dev/zero"), /output is over the 64 MiB limit; use ExecStream/],
  ["unaryBytes", () => stat(Buffer.alloc(limits.unaryBytes + 1, " ")), /at most 64 MiB/],
  ["guestFrameBytes", () => agent.bystander.exec(["echo", textPast("guestFrameBytes")]), /over the 4 MiB frame limit/],
  ["lifecycleFrameBytes", () => askLifecycle(Buffer.alloc(4, 0xff)), /4294967295 bytes is over the 256 KiB limit/],
  ["nestingDepth", () => askLifecycle(lengthPrefixed(Buffer.alloc(65, "["), 4)), /nests more than 64 deep/],
  ["nestingDepth", () => stat(Buffer.alloc(32 * MiB, "[").fill("]", 16 * MiB)), /nests more than 64 deep/],
  ["messageValues", () => stat(`[${"{},".repeat(8 * MiB)}{}]`), /more than 1000000 values/],
  ["configurationBytes", () => agent.hostler.apply(textPast("configurationBytes")), /at most 1 MiB/],
  [
    "openHandles",
    async () => {
      const client = await RawClient.relay(agent, agent.bystander);
      const answers = await Promise.all(past("openHandles", () => client.fs({ OpenDir: { path: "/" } })));
      return fail(answers.flatMap(({ error }) => error ?? []).join("\n"));
    },
    /^[^\n]*1024 handles are open already[^\n]*$/,
  ],
  [
    "imageLayers",
    async () => {
      // A hundred real snapshots would take half a minute.
      await using deep = await create();
      const { path, ...record } = agent.machineOf(deep.id);
      const { image } = record.plan.origin;
      image.layers = Array(limits.imageLayers).fill(image.layers[0]);
      writeFileSync(join(path, "machine.json"), JSON.stringify(record));
      await agent.restart("SIGTERM");
      await deep.snapshot();
    },
    /100 snapshots deep/,
  ],
  ["forkCount", () => agent.bystander.fork(limits.forkCount + 1), /at most 100 copies/],
  [
    "vmVolumes",
    () => create({ driver: "vm", mounts: past("vmVolumes", (n) => ({ source: `v${n}`, target: `/v${n}` })) }),
    /at most 4 volumes/,
  ],
  [
    "allowEntries",
    () => create({ network: `allow=${past("allowEntries", (n) => `h${n}.test`)}` }),
    /at most 256 entries/,
  ],
  ["publishedPorts", () => create({ network: "public", ports: ["1-257"] }), /at most 256 ports/],
  ["publishedPorts", () => create({ network: "public", ports: Array(100_000).fill("1-256") }), /at most 256 ports/],
  [
    "secrets",
    () => create({ secrets: Object.fromEntries(past("secrets", (n) => [`s${n}`, "x"])) }),
    /at most 32 secrets/,
  ],
  ["secretBytes", () => create({ secrets: { one: textPast("secretBytes") } }), /of 256 KiB together/],
  [
    "managedFileBytes",
    async () =>
      (await agent.hostler.instances.get("data")).manageFiles({
        op: "write",
        path: "a",
        content: textPast("managedFileBytes"),
      }),
    /over the 5 MiB limit/,
  ],
  [
    "fileMetadataBytes",
    () => agent.bystander.files.write("/tmp/a", "", { metadata: { k: "x".repeat(limits.fileMetadataBytes - 64) } }),
    /at most 4 KiB/,
  ],
  [
    "watchedFolders",
    async () => {
      await agent.bystander.exec(`mkdir /dev/shm/w && cd /dev/shm/w && seq ${limits.watchedFolders} | xargs mkdir`);
      await agent.bystander.files.watch("/dev/shm/w", { recursive: true });
    },
    /more folders than the 8192/,
  ],
  ["e2bRequestBytes", () => e2b.post("/sandboxes", textPast("e2bRequestBytes")), /at most 1 MiB/],
  [
    "integrations",
    async () => {
      const integrations = past("integrations", (n) => ({ name: `i${n}` }));
      await agent.bystander.files.write("/etc/mvm/integrations.json", JSON.stringify({ integrations }));
      const reports = await new LifecycleClient(join(runtime(), "v.sock")).integrationStatus();
      return fail(reports[limits.integrations].status.error);
    },
    /at most 64 integrations/,
  ],
  [
    "instances",
    () => agent.hostler.apply(stringify({ instance: past("instances", (n) => ({ id: `i${n}`, image: "minimal" })) })),
    /at most 2000 instances/,
  ],
  [
    "publishedPorts",
    () =>
      agent.hostler.apply(
        stringify({ instance: Array(400).fill({ id: "a", image: "minimal", ports: Array(256).fill("1-256") }) }),
      ),
    /more than 256 ports/,
  ],
  [
    "storageTargets",
    () =>
      agent.hostler.apply(
        stringify({ storage: past("storageTargets", (n) => ({ id: `s${n}`, path: join(agent.root, `s${n}`) })) }),
      ),
    /at most 64 storage targets/,
  ],
  ["jobBytes", () => agent.hostler.jobs.submit(textPast("jobBytes"), ""), /at most 64 KiB/],
  ["hubPipes", () => pipesTaken(past("hubPipes", () => "")), /^4096 taken, 1 refused$/],
  ["teamPipes", () => pipesTaken(past("teamPipes", () => "red")), /^1024 taken, 1 refused$/],
  // These three are tried on the code that counts, without an agent.
  [
    "requestedBackupsPerDay",
    () => askInTurn(12, 3_600_000, { hour: limits.requestedBackupsPerHour, day: limits.requestedBackupsPerDay }),
    /at most 12 .* each day; try again in 43200 s/,
  ],
  ["guestSnapshotsPerHour", () => askInTurn(20, 0, { hour: limits.guestSnapshotsPerHour }), /at most 20 .* each hour/],
  [
    "teamWatchers",
    async () => {
      const hub = { switchboard: { connection: broker.panel } };
      const watchers = past("teamWatchers", () => watch(hub, "red"));
      const begun = await Promise.allSettled(watchers.map((watcher) => watcher.next()));
      await Promise.all(watchers.map((watcher) => watcher.return()));
      return fail(begun.flatMap(({ reason }) => reason?.message ?? []).join("\n"));
    },
    /^a team has at most 1024 watchers of events; end some$/,
  ],
];

/** Those that need a rig of their own, or have a test with their feature. */
const ELSEWHERE = {
  bufferBytes: "test/limits/budget.test.ts",
  bufferStallSeconds: "test/limits/budget.test.ts",
  bufferWaitSeconds: "test/unit/budget.test.ts",
  listedEntries: "test/limits/guests.test.ts",
  outboundConnections: "test/limits/connections.test.ts",
  relayClients: "test/guest/protocol.ts",
  signedUrlCandidates: "test/e2b/parts.test.ts",
  releaseBytes: "test/update/update.test.ts",
  requestedBackupsPerHour: "test/data/guests.test.ts",
  requestedTestsPerHour: "test/data/hub.test.ts",
  teamAssets: "test/fleet/service.ts",
};

it("has a case for each limit that refuses", () => {
  const [refusing] = readFileSync("docs/limits.md", "utf8").split("refuse nothing");
  const stated = [...refusing.matchAll(/`(\w+)` +\|$/gm)].map(([, name]) => name);
  expect(new Set([...CASES.map(([name]) => name), ...Object.keys(ELSEWHERE)])).toEqual(new Set(stated));
});

it.each(CASES)("refuses what is past %s (%#)", (_name, attempt, message) => expect(attempt()).rejects.toThrow(message));

const wideName = Array.from({ length: 300_000 }, (_, index) => String.fromCharCode(0x4e00 + (index % 20_000))).join("");

// Each is within every limit, and would take minutes or gigabytes of code that is not linear.
it.each([
  ["a path of slashes", () => agent.bystander.files.remove(`${"/".repeat(MiB)}a`), /too long|ENAMETOOLONG/],
  ["a domain of many letters", () => create({ network: `allow=${wideName}` }), /cannot allow/],
  [
    "a list of wrong items",
    () => e2b.post("/sandboxes", `{"volumeMounts":[${"{},".repeat(300_000)}{}]}`),
    /volumeMounts.0.name/,
  ],
  [
    "a selection of wrong files",
    async () =>
      (await agent.hostler.instances.get("data")).manageFiles({ op: "archive", paths: Array(900_000).fill(0) }),
    /keep its length within 10000/,
  ],
  [
    "desired state of unknown keys",
    () => agent.hostler.apply(Array.from({ length: 50_000 }, (_, index) => `k${index}=0\n`).join("")),
    /^(.*desired state:\d+: k\d is not a setting.*(\n|$)){10}$/,
  ],
  ["desired state of spaces", () => agent.hostler.apply(`${" ".repeat(MiB - 9)}\nk=0`), /:2: k is not a setting/],
  [
    "a form with a long boundary",
    () => e2b.inside("/files", "", { "content-type": `multipart/form-data; boundary=${"a".repeat(8000)}` }),
    /at most 256 characters/,
  ],
])("refuses %s", (_name, attempt, message) => expect(attempt()).rejects.toThrow(message));
