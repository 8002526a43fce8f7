import { spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import { stringify } from "smol-toml";
import { locate } from "../src/linux/tool.js";
import { until } from "../src/wire/deadline.js";
import {
  atMost,
  cpuSeconds,
  privateMiB,
  type Row,
  residentMiB,
  type Timing,
  type Trial,
  timeInTurns,
  versus,
} from "./measure.js";
import { BenchAgent, type Rig } from "./rig.js";

const COUNT = 100;
const IDLE_SECONDS = 30;
const BROKER = "127.0.0.1:7350";
const PREFIX = "corrosion.bench";

/** A responder that does nothing else, in a process of its own, with the same client. */
const ECHO = `const { connect } = require("@nats-io/transport-node");
connect({ servers: "${BROKER}" }).then(async (nats) => {
  nats.subscribe("echo", { callback: (_, message) => message.respond(message.data) });
  await nats.flush(); console.log();
});`;

/** 100,000 lines a second, by the clock. */
const FLOOD = `const start = performance.now(); let sent = 0;
setInterval(() => {
  const due = Math.floor((performance.now() - start) * 100);
  process.stdout.write("[world] something happened to an entity, as it always does\\n".repeat(due - sent));
  sent = due;
}, 10);`;

function child(program: string, ...args: string[]): ReturnType<typeof spawn> & Disposable {
  const started = spawn(locate(program, "run the benchmark"), args, { stdio: ["ignore", "pipe", "ignore"] });
  return Object.assign(started, { [Symbol.dispose]: () => void started.kill() });
}

function keeperOf({ home }: BenchAgent, id: string): { keeper: { pid: number }; server: { pid: number } } {
  return JSON.parse(readFileSync(join(home, "keepers", id, "machine.json"), "utf8"));
}

function asking(panel: NatsConnection, subject: string): Trial {
  return { work: () => panel.request(subject, '{"func":"status"}', { timeout: 10_000 }) };
}

export async function* instances(rig: Rig): AsyncGenerator<Row> {
  using _broker = child("nats-server", "-a", "127.0.0.1", "-p", BROKER.split(":")[1] ?? "");
  const panel = await until({ ms: 30_000, waitingFor: "the broker" }, () =>
    connect({ servers: BROKER }).catch(() => undefined),
  );
  using echo = child(process.execPath, "-e", ECHO);
  await once(echo.stdout ?? echo, "data");
  await using agent = new BenchAgent(rig, "instances", 0);
  const root = rig.folder;
  const idle = Array.from({ length: COUNT }, (_, index) => ({
    id: `s${index}`,
    root,
    executable: "sleep",
    args: ["1d"],
    restart: "never",
  }));
  const instance = [...idle, { id: "flood", root, executable: process.execPath, args: ["-e", FLOOD] }];
  appendFileSync(
    join(agent.home, "hostler.toml"),
    stringify({ agent: { license_id: "bench", nats_url: BROKER }, instance }),
  );
  const all = await agent.hostler.instances.list();
  try {
    for (const each of all.slice(0, COUNT)) await each.start();
    await sleep(15_000);
    const { pid } = await agent.hostler.info();
    const before = cpuSeconds(pid);
    await sleep(IDLE_SECONDS * 1000);
    yield atMost(
      `Agent's CPU with ${COUNT} idle instances`,
      (100 * (cpuSeconds(pid) - before)) / IDLE_SECONDS,
      3,
      "% of a core",
    );
    yield atMost("Its resident memory", residentMiB(pid), 150, "MiB");
    const keepers = idle.map(({ id }) => privateMiB(keeperOf(agent, id).keeper.pid));
    yield atMost(`Private memory of a keeper, the largest of ${COUNT}`, Math.max(...keepers), 12, "MiB");

    const status = asking(panel, `${PREFIX}.s0.cmd`);
    yield versus(
      "`status` over NATS",
      ...(await timeInTurns(2000, status, asking(panel, "echo"))),
      1 / 3,
      "a bare echo",
    );

    // Spread over ten seconds, so that the requests meet the flood at every phase.
    const paced = { ...status, before: () => sleep(5) };
    const [calm] = await timeInTurns(1500, paced);
    await all[COUNT]?.start();
    await sleep(2000);
    const [flooded] = await timeInTurns(1500, paced);
    await all[COUNT]?.stop();
    yield versus(
      "The same, while another instance prints 100,000 lines a second",
      flooded,
      calm,
      1 / 5,
      "without that",
    );

    const [ours, peer] = await crashes(rig, agent, panel);
    yield versus("From a server's kill to the report of its crash", ours, peer, 5, "supervisor");
  } finally {
    for (const each of all) await each.stop({ force: true });
    await panel.close();
  }
}

/** Each kill comes at a random moment, so that it meets either side's timers at any phase. */
async function crashes({ folder }: Rig, agent: BenchAgent, panel: NatsConnection): Promise<readonly [Timing, Timing]> {
  const settings = `[supervisord]\nnodaemon=true\nuser=root\nlogfile=/dev/null\nlogfile_maxbytes=0\npidfile=${folder}/supervisor.pid\nchildlogdir=${folder}
[program:server]\ncommand=sleep 1d\nautorestart=true\nstartsecs=0\n`;
  writeFileSync(join(folder, "supervisor.conf"), settings);
  using supervisor = child("supervisord", "-c", join(folder, "supervisor.conf"));
  const log = createInterface({ input: supervisor.stdout ?? process.stdin })[Symbol.asyncIterator]();
  const logged = async (pattern: RegExp): Promise<string> =>
    pattern.exec((await log.next()).value)?.[1] ?? logged(pattern);
  const events = panel.subscribe(`${PREFIX}.s1.status`)[Symbol.asyncIterator]();
  const reported = async (): Promise<unknown> =>
    (await events.next()).value.string().includes('"crashed"') || reported();
  const server = await agent.hostler.instances.get("s1");
  let victim = 0;
  const trial = (find: () => Promise<number>, heard: () => Promise<unknown>): Trial => ({
    before: async () => {
      victim = await find();
      await sleep(200 + 1000 * Math.random());
    },
    work: () => process.kill(victim, "SIGKILL") && heard(),
  });
  return await timeInTurns(
    15,
    trial(() => server.restart().then(() => keeperOf(agent, "s1").server.pid), reported),
    trial(
      () => logged(/spawned: 'server' with pid (\d+)/).then(Number),
      () => logged(/(exited): server/),
    ),
  );
}
