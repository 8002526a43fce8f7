import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hubProcess, type Server, startPostgres } from "../scripts/servers.js";
import { freePort } from "../src/hub/front/listener.js";
import type * as Sdk from "../src/sdk/index.js";
import { MiB } from "../src/wire/limits.js";
import { Crowd, WORKLOADS_EACH } from "./crowd.js";
import {
  atMost,
  childrenOf,
  cpuSeconds,
  familyCpuSeconds,
  type Row,
  residentMiB,
  type Timing,
  timeInTurns,
  versus,
} from "./measure.js";
import { BenchAgent, CLI, Hostler, mustSucceed, type Rig, runProgram } from "./rig.js";

const [FEW, MANY] = [500, 5000];
const HEARTBEAT_SECONDS = 60;

interface BenchHub extends AsyncDisposable {
  home: string;
  url: string;
  server: Server;
  hostler: Sdk.Hostler;
  cli(...args: string[]): Promise<string>;
}

async function startHub({ folder }: Rig, name: string, flags: string[] = []): Promise<BenchHub> {
  const [home, port] = [join(folder, `hub-${name}`), await freePort("127.0.0.1", [])];
  const server = await hubProcess(home, ["--listen", `127.0.0.1:${port}`, ...flags]).start();
  const cli = async (...args: string[]): Promise<string> =>
    (await runProgram([process.execPath, CLI, ...args], { HOSTLER_HOME: home })).trim();
  const url = `https://127.0.0.1:${port}`;
  const hostler = new Hostler({ url, token: await cli("token", "create") });
  return { home, url, server, hostler, cli, [Symbol.asyncDispose]: () => server.kill("SIGTERM") };
}

/** With TLS on all three legs, as a hub has by default. */
export async function* hub(rig: Rig): AsyncGenerator<Row> {
  await using center = await startHub(rig, "calls");
  await using agent = new BenchAgent(rig, "joined", 0);
  await runProgram([process.execPath, CLI, "join", center.url, await center.cli("token", "create", "--join")], {
    HOSTLER_HOME: agent.home,
  });
  const far = await center.hostler.create({ network: "none" });
  const both = [far, await agent.hostler.get(far.id)] as const;
  const compare = (
    rounds: number,
    work: (sandbox: Sdk.Sandbox) => Promise<unknown>,
    before?: () => Promise<void>,
  ): Promise<readonly [Timing, Timing]> =>
    timeInTurns(rounds, { before, work: () => work(both[0]) }, { before, work: () => work(both[1]) });

  yield versus(
    "Exec through the hub",
    ...(await compare(500, (sandbox) => mustSucceed(sandbox, ["true"]))),
    1 / 3,
    "on the socket",
  );
  const block = randomBytes(MiB);
  const write = (sandbox: Sdk.Sandbox, blocks: number): Promise<void> =>
    sandbox.files.write("/tmp/payload", Array(blocks).fill(block));
  const read = async (sandbox: Sdk.Sandbox, blocks: number): Promise<void> => {
    let bytes = 0;
    for await (const chunk of sandbox.files.stream("/tmp/payload")) bytes += chunk.length;
    if (bytes !== blocks * MiB) throw new Error(`read ${bytes} bytes of ${blocks * MiB}`);
  };
  const clear = (): Promise<void> => mustSucceed(both[1], "rm -f /tmp/payload; sync");
  yield versus(
    "256 MiB in through the hub",
    ...(await compare(5, (sandbox) => write(sandbox, 256), clear)),
    0.5,
    "on the socket",
  );
  await runProgram(["sync"]);
  yield versus(
    "256 MiB out through the hub",
    ...(await compare(5, (sandbox) => read(sandbox, 256))),
    0.5,
    "on the socket",
  );

  const before = residentMiB(center.server.pid);
  let peak = before;
  const watch = setInterval(() => {
    peak = Math.max(peak, residentMiB(center.server.pid));
  }, 20);
  await write(far, 1024)
    .then(() => read(far, 1024))
    .finally(() => clearInterval(watch));
  yield atMost("Hub's peak memory for 1 GiB in and out, above that after 256 MiB", peak - before, 32, "MiB");
}

export async function* fleet(rig: Rig): AsyncGenerator<Row> {
  await using postgres = await startPostgres();
  await using center = await startHub(rig, "crowd", ["--database", postgres.url]);
  await using model = new BenchAgent(rig, "model", 0);
  await using crowd = await Crowd.open(postgres.url, center.home, await model.hostler.report(), HEARTBEAT_SECONDS);
  const { rpc } = center.hostler;
  const listings = async (): Promise<readonly [Timing, Timing]> =>
    timeInTurns(
      300,
      { work: () => rpc.fleet.listWorkloads({ pageToken: `${crowd.anyHost()}/` }) },
      { work: () => rpc.fleet.listHosts({ pageToken: crowd.anyHost() }) },
    );

  await crowd.growTo(FEW);
  // The first are slow while V8 compiles, which would flatter the large fleet.
  await listings();
  const few = await listings();
  await crowd.growTo(MANY);
  const [[broker = 0], polled] = [childrenOf(center.server.pid), crowd.polls];
  const seconds = (): number[] => [
    cpuSeconds(center.server.pid),
    cpuSeconds(broker),
    familyCpuSeconds(postgres.server.pid),
  ];
  const before = seconds();
  await sleep(1000 * HEARTBEAT_SECONDS);
  const [hubShare = 0, brokerShare = 0, databaseShare = 0] = seconds().map(
    (after, index) => (100 * (after - (before[index] ?? 0))) / HEARTBEAT_SECONDS,
  );
  const rate = (crowd.polls - polled) / HEARTBEAT_SECONDS;
  const many = await listings();
  const online = (await center.hostler.fleet.hosts()).filter(
    ({ state, sandboxes }) => state === "online" && sandboxes === WORKLOADS_EACH,
  );
  if (online.length !== MANY) throw new Error(`only ${online.length} of ${MANY} hosts are online with their workloads`);

  const memory = (pid: number): string => `${residentMiB(pid).toFixed(0)} MiB`;
  const work = `Hub's CPU with ${MANY} simulated hosts of ${WORKLOADS_EACH} workloads, at ${rate.toFixed(0)} polls a second`;
  const row = atMost(work, hubShare, 50, "% of a core");
  yield {
    ...row,
    ours: `${row.ours}, ${memory(center.server.pid)}`,
    peer: `${brokerShare.toFixed(1)} %, ${memory(broker)} (the broker); ${databaseShare.toFixed(1)} % (PostgreSQL)`,
  };
  yield versus(`A page of 100 workloads with ${MANY} hosts`, many[0], few[0], 1 / 3, `with ${FEW}`);
  yield versus(`A page of 100 hosts with ${MANY} hosts`, many[1], few[1], 1 / 3, `with ${FEW}`);
}
