import { spawn } from "node:child_process";
import { once } from "node:events";
import { get, type IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import type { Sandbox } from "../src/sdk/index.js";
import { until } from "../src/wire/deadline.js";
import { charted } from "./chart.js";
import { atMost, privateMiB, type Row, type Trial, timeInTurns, versus } from "./measure.js";
import { BenchAgent, dockerCreateAndExec, mustSucceed, type Rig, runProgram } from "./rig.js";

const CYCLES = 50;
const REQUESTS_PER_CYCLE = 20;
/** In the range for benchmarks. */
const BARE = { near: "198.18.0.1", far: "198.18.0.2", port: 5201 };

function hostPort({ info }: Sandbox): number {
  return info.ports[0]?.hostPort ?? 0;
}

export async function* throughput(rig: Rig): AsyncGenerator<Row> {
  await using agent = new BenchAgent(rig, "throughput", 0);
  const sandbox = await agent.hostler.create({ image: "host", ports: [BARE.port] });
  await sandbox.start("exec iperf3 --server");
  const far = `ip link add far type veth peer near netns ${process.pid}; ip addr add ${BARE.far}/30 dev far; ip link set far up`;
  const server = spawn("unshare", ["--net", "sh", "-ec", `${far}; echo; exec iperf3 --server >/dev/null`]);
  try {
    await once(server.stdout, "data");
    await runProgram(["sh", "-ec", `ip addr add ${BARE.near}/30 dev near; ip link set near up`]);
    for (const [direction, flags] of [
      ["in", []],
      ["out", ["--reverse"]],
    ] as const) {
      const move = (host: string, port: number): Trial => ({
        before: () => sleep(200),
        work: () => runProgram(["iperf3", "--client", host, "--port", `${port}`, "--bytes", "2G", ...flags]),
      });
      const times = await timeInTurns(9, move("127.0.0.1", hostPort(sandbox)), move(BARE.far, BARE.port));
      yield versus(`2 GiB ${direction} through a published port`, ...times, 0.8, "a bare veth pair");
    }
  } finally {
    server.kill();
  }
  yield { ...atMost("Private memory of the router", privateMiB(agent.routerPid()), 0, "MiB"), target: "", met: true };
}

/** busybox's httpd, which answers with the sandbox's name. */
async function startSite(agent: BenchAgent, driver: "container" | "vm"): Promise<Sandbox> {
  const sandbox = await agent.hostler.create({ driver, ports: [80] });
  await mustSucceed(sandbox, "httpd -h /etc");
  await visit(sandbox);
  return sandbox;
}

/** One request on a connection of its own. It is never sent again. */
async function visit(sandbox: Sandbox): Promise<void> {
  const options = { host: "127.0.0.1", port: hostPort(sandbox), path: "/hostname", agent: false };
  const [response] = await once(get({ ...options, signal: AbortSignal.timeout(60_000) }), "response");
  if ((await text(response as IncomingMessage)) !== `${sandbox.id}\n`) throw new Error("the wrong page came back");
}

async function untilAsleep(sandbox: Sandbox): Promise<void> {
  await sandbox.update({ sleepAfterSec: 1 });
  await until({ ms: 120_000, waitingFor: "sleep" }, async () => (await sandbox.refresh()).status === "asleep");
  await sleep(100);
}

/** It stays awake afterwards, so that its next sleep does not fall on another's turn. */
function firstRequest(sandbox: Sandbox): Trial {
  return {
    before: () => untilAsleep(sandbox),
    work: () => visit(sandbox).then(() => () => sandbox.update({ sleepAfterSec: 0 })),
  };
}

export async function* wake(rig: Rig): AsyncGenerator<Row> {
  await using agent = new BenchAgent(rig, "wake", 0);
  const container = await startSite(agent, "container");
  yield charted(
    "Wake a sleeping container",
    versus(
      "First request to a sleeping container",
      ...(await timeInTurns(15, firstRequest(container), dockerCreateAndExec(rig))),
      10,
      "Docker's create",
    ),
  );

  const vm = await startSite(agent, "vm");
  const plain: Trial = {
    before: () => vm.pause().then(() => sleep(100)),
    work: () => vm.resume().then(() => mustSucceed(vm, ["true"])),
  };
  const times = await timeInTurns(9, firstRequest(vm), plain);
  yield versus("First request to a sleeping VM", ...times, 1 / 1.3, "a resume, to its first exec result");
  await vm.destroy();

  // Half of each cycle's requests come at once, and the rest over the time that a wake takes.
  let lost = 0;
  for (let cycle = 0; cycle < CYCLES; cycle++) {
    await untilAsleep(container);
    const requests = Array.from({ length: REQUESTS_PER_CYCLE }, (_, index) =>
      sleep(index % 2 ? 2 * index : 0).then(() => visit(container)),
    );
    lost += (await Promise.allSettled(requests)).filter(({ status }) => status === "rejected").length;
  }
  const work = `Requests lost, of ${(CYCLES * REQUESTS_PER_CYCLE).toLocaleString("en")} across ${CYCLES} sleeps and wakes of a container`;
  yield { work, ours: `${lost}`, peer: "", result: "", target: "0", met: lost === 0 };
}
