// What bad and large input costs. test/limits has the refusals themselves.
import { once } from "node:events";
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import { Readable } from "node:stream";
import { stringify } from "smol-toml";
import { partsOf } from "../src/doors/e2b/envd/multipart.js";
import { encodePacket, PacketReader } from "../src/games/rcon/packets.js";
import { Cgroup } from "../src/linux/cgroup.js";
import { findCgroupBase } from "../src/linux/cgroup-layout.js";
import { listenUnix } from "../src/linux/socket-path.js";
import type { Hostler, Sandbox } from "../src/sdk/index.js";
import { slices } from "../src/wire/bytes.js";
import { writeAll } from "../src/wire/envelopes.js";
import { hasCode } from "../src/wire/errors.js";
import { encodeFrame, FrameSplitter, openEnvelope } from "../src/wire/frames.js";
import { Inbox } from "../src/wire/inbox.js";
import { parseJson } from "../src/wire/json.js";
import { KiB, MiB, limits as most } from "../src/wire/limits.js";
import { checked, reportSummary } from "../src/wire/poll.js";
import { atMost, peakResidentMiB, type Row, timeInTurns } from "./measure.js";
import { BenchAgent, mustSucceed, type Rig, runProgram } from "./rig.js";

const CAP_BYTES = 384 * MiB;
/** Ten is linear, and a hundred would be quadratic. */
const MOST_GROWTH = 15;
const USUAL_DATA_MIB = 6;

type Works = Record<string, () => Promise<unknown>>;

const many = <T>(count: number, make: (index: number) => T): T[] => Array.from({ length: count }, (_, n) => make(n));
const repeated = (count: number, bytes: Buffer): Buffer => Buffer.alloc(count * bytes.length, bytes);
const instances = (count: number): string =>
  stringify({ instance: many(count, (n) => ({ id: `i${n}`, image: "minimal", state: "stopped" })) });

export async function* limits(rig: Rig): AsyncGenerator<Row> {
  yield await slowestRefusal(rig);
  yield* growthOfCalls(rig);
  yield await worstGrowth("parsers", 3, parsers(1), parsers(10));
  yield await execBesideFlood(rig);
}

/** Names the work that has the highest figure. */
function worst(work: string, figures: Map<string, number>, limit: number, unit: string): Row {
  const [name, figure] = [...figures].reduce((a, b) => (b[1] > a[1] ? b : a));
  return atMost(`${work}, worst of ${figures.size} (${name})`, figure, limit, unit);
}

async function slowestRefusal(rig: Rig): Promise<Row> {
  const cgroup = Cgroup.beneath(findCgroupBase(), `hostler-bench-cap-${process.pid}`);
  await using _cap = { [Symbol.asyncDispose]: () => cgroup.destroy() };
  await using agent = new BenchAgent(rig, "refusals", 0);
  const sandbox = await agent.hostler.create({ network: "none" });
  cgroup.create();
  cgroup.limit({ memoryBytes: CAP_BYTES, cpus: undefined, processes: undefined });
  await cgroup.add((await agent.hostler.info()).pid);
  const times = new Map<string, number>();
  for (const [name, attempt] of Object.entries(excesses(agent.hostler, sandbox))) {
    const work = (): Promise<unknown> =>
      attempt().then(
        () => Promise.reject(new Error(`${name} was not refused`)),
        (error: unknown) => hasCode(error, "limit_exceeded", "invalid_request") || Promise.reject(error),
      );
    times.set(name, (await timeInTurns(2, { work }))[0].median);
  }
  return worst("Refusal past a limit, under a memory cap", times, 1000, "ms");
}

function excesses(hostler: Hostler, sandbox: Sandbox): Works {
  const [stdin, text] = [Buffer.alloc(most.unaryBytes + 1), "x".repeat(most.guestFrameBytes + 1)];
  const state = instances(most.instances + 1);
  return {
    "a command's input": () => sandbox.exec("cat", { stdin }),
    "a command's output": () => sandbox.exec("cat /dev/zero"),
    "a frame": () => sandbox.exec(["echo", text]),
    "desired state": () => hostler.apply(text),
    instances: () => hostler.apply(state),
    "a job": () => hostler.jobs.submit(text, ""),
    copies: () => sandbox.fork(most.forkCount + 1),
    ports: () => hostler.create({ ports: many(100_000, () => "1-256") }),
    "an allow-list": () => hostler.create({ network: { allow: many(100_000, (n) => `h${n}.test`) } }),
    secrets: () => hostler.create({ secrets: { one: text } }),
    metadata: () => sandbox.files.write("/tmp/a", "", { metadata: { one: text } }),
  };
}

async function worstGrowth(what: string, rounds: number, usual: Works, tenfold: Works): Promise<Row> {
  const ratios = new Map<string, number>();
  for (const [name, work] of Object.entries(usual)) {
    // Ten of the usual take as long as one large, and so meet as many collections and interruptions.
    const tenTimes = async (): Promise<void> => {
      for (let time = 0; time < 10; time++) await work();
    };
    const [small, large] = await timeInTurns(rounds, { work: tenTimes }, { work: tenfold[name] ?? work });
    ratios.set(name, (10 * large.median) / small.median);
  }
  return worst(`Time of ${what} at ten times the size`, ratios, MOST_GROWTH, "times");
}

/** Each size has an agent of its own, since a process keeps much of the memory that it has once had. */
async function* growthOfCalls(rig: Rig): AsyncGenerator<Row> {
  await using small = new BenchAgent(rig, "usual", 0);
  await using large = new BenchAgent(rig, "tenfold", 0);
  const works = [await calls(rig, small, 1), await calls(rig, large, 10)] as const;
  yield await worstGrowth("calls", 2, ...works);
  const added = ((await peakMiB(large)) - (await peakMiB(small))) / (9 * USUAL_DATA_MIB);
  yield atMost("The agent's peak memory over those calls, for each MiB more of their data", added, 4, "MiB");
}

async function peakMiB({ hostler }: BenchAgent): Promise<number> {
  return peakResidentMiB((await hostler.info()).pid);
}

async function calls({ folder }: Rig, { hostler }: BenchAgent, scale: number): Promise<Works> {
  const root = join(folder, `limits-${scale}`);
  mkdirSync(join(root, "files"), { recursive: true });
  for (let index = 0; index < 10 * scale; index++) writeFileSync(join(root, `files/${index}`), "text");
  await runProgram(["tar", "-C", root, "-czf", join(root, "files.tgz"), "files"]);
  await hostler.apply(stringify({ instance: [{ id: "data", root }] }));
  const [data, sandbox] = [await hostler.instances.get("data"), await hostler.create({ network: "none" })];
  await mustSucceed(sandbox, `mkdir /tmp/d && cd /tmp/d && seq ${500 * scale} | xargs touch`);
  const [bytes, args, state] = [
    Buffer.alloc(USUAL_DATA_MIB * MiB * scale),
    many(5000 * scale, String),
    instances(190 * scale),
  ];
  return {
    "a command's output": () => mustSucceed(sandbox, `head -c ${bytes.length} /dev/zero`),
    "a command's arguments": () => mustSucceed(sandbox, ["true", ...args]),
    "a file": () => sandbox.files.write("/tmp/f", bytes).then(() => sandbox.files.read("/tmp/f")),
    "a listing": () => sandbox.files.list("/tmp/d"),
    "an archive": () => data.manageFiles({ op: "extract", path: "files.tgz", dest: "out" }),
    "desired state": () => hostler.apply(state, { dryRun: true }),
  };
}

/** Each with its smallest pieces, which cost the most for their size. */
function parsers(scale: number): Works {
  const count = 1000 * scale;
  const frames = repeated(count, encodeFrame(1, "core.fs.data", { data: Uint8Array.of(1) }));
  const reply = encodePacket({ id: 1, type: 0, body: Buffer.alloc(100 * count) });
  const form = Buffer.from(`${"--b\r\nname: value\r\n\r\ntext\r\n".repeat(count / 2)}--b--`);
  const report = Buffer.from(
    JSON.stringify({
      ...{
        cpu: {},
        memory: { totalBytes: 1 },
        versions: { agent: "1" },
        disks: [],
        held: [],
        instances: [],
        storage: [],
      },
      backups: many(count, (n) => ({ instance: `i${n}`, storage: "s", failures: 0, overdue: false })),
    }),
  );
  return {
    "guest frames": async () => new FrameSplitter({ frame: openEnvelope, badLength: () => {} }).push(frames),
    "a stream's backlog": async () => {
      const inbox = new Inbox<number>();
      for (let item = 0; item < 6 * count; item++) inbox.push(item);
      while (inbox.size > 0) await inbox.take();
    },
    "an RCON reply": async () => {
      const reader = new PacketReader(1);
      for (const chunk of slices(reply, 10)) reader.read(chunk as Buffer);
    },
    "a form": async () => {
      for await (const _part of partsOf("multipart/form-data; boundary=b", Readable.from(slices(form, KiB))));
    },
    "a host's report": async () => checked(reportSummary, parseJson(report, "the report"), "the report"),
  };
}

/** This process stands in for one sandbox's guest agent, which the agent finds at its socket when it resumes. */
async function execBesideFlood(rig: Rig): Promise<Row> {
  await using agent = new BenchAgent(rig, "flood", 0);
  const hostile = await agent.hostler.create({ network: "none" });
  const machines = join(agent.home, "machines/container");
  const key = readdirSync(machines).find((name) => !name.startsWith(".")) ?? "";
  const bystander = await agent.hostler.create({ network: "none" });
  await hostile.pause();
  const server = createServer();
  const stop = await listenUnix(server, join(machines, key, "guest.sock"));
  const resuming = hostile.resume();
  const [link] = (await once(server, "connection").finally(stop)) as [Socket];
  const times = { boot_time_ns: 0, init_time_ns: 0, ready_time_ns: 0 };
  link
    .on("error", () => {})
    .write(encodeFrame(0, "core.ready", { ...times, hostler: { features: [], claimed: true } }));
  await resuming;
  const frames = repeated(20_000, encodeFrame(1, "core.tcp.eof", {}));
  const flood = async (): Promise<void> => {
    while (!link.destroyed) await writeAll(link, [frames]).then(() => new Promise(setImmediate));
  };
  const flooding = flood();
  const [{ median }] = await timeInTurns(40, { work: () => mustSucceed(bystander, ["true"]) });
  await hostile.destroy();
  await flooding;
  return atMost("Exec while another sandbox's guest floods the agent", median, 50, "ms");
}
