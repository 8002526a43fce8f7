import { randomBytes } from "node:crypto";
import { createReadStream, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { MiB } from "../src/wire/limits.js";
import { charted } from "./chart.js";
import { atMost, cpuSeconds, privateMiB, type Row, residentMiB, type Trial, timeInTurns, versus } from "./measure.js";
import {
  BenchAgent,
  CLI,
  DOCKER_IMAGE,
  dockerCreateAndExec,
  mustSucceed,
  ONLINE,
  type Rig,
  runProgram,
} from "./rig.js";

const IDLE_COUNT = 200;
const IDLE_SECONDS = 30;

function atOnce(count: number, { work }: Trial): Trial {
  return {
    work: async () => {
      const cleanups = (await Promise.all(Array.from({ length: count }, work))) as (() => Promise<unknown>)[];
      return () => Promise.all(cleanups.map((cleanup) => cleanup()));
    },
  };
}

export async function* create(rig: Rig): AsyncGenerator<Row> {
  await using warm = new BenchAgent(rig, "warm", 4);
  await using cold = new BenchAgent(rig, "cold", 0);
  const docker = dockerCreateAndExec(rig);
  const [fromPool, fromNothing, connected, peer] = await timeInTurns(
    40,
    warm.createAndExec(ONLINE),
    cold.createAndExec(),
    cold.createAndExec(ONLINE),
    docker,
  );
  yield charted(
    "Create, pool warm",
    versus("Create to first exec result, pool warm, with a network", fromPool, peer, 60),
  );
  yield { ...versus("The same, pool off", connected, peer, 0), target: "" };
  yield charted("Create, pool off", versus("The same, pool off, no network", fromNothing, peer, 4));
  yield charted(
    "Create, 20 at once",
    versus(
      "The same, 20 at once, to the last result",
      ...(await timeInTurns(3, atOnce(20, cold.createAndExec()), atOnce(20, docker))),
      2,
    ),
  );
}

export async function* exec(rig: Rig): AsyncGenerator<Row> {
  const { docker } = rig;
  await using agent = new BenchAgent(rig, "exec", 4);
  const [sandbox, container] = [await agent.hostler.create(), await docker.create(DOCKER_IMAGE)];
  await agent.poolIsFull();
  const trial = { work: () => mustSucceed(sandbox, ["true"]) };
  const [[early], [ours]] = [await timeInTurns(200, trial), await timeInTurns(2000, trial)];
  const [peer] = await timeInTurns(50, { work: () => docker.exec(container, ["true"]) });
  yield charted("Exec", versus("Exec of `true`", ours, peer, 25));
  yield { ...versus("The same, the first 200 of a new agent and client", early, peer, 0), target: "" };
  await docker.remove(container);

  const run = async (): Promise<unknown> => {
    await runProgram([process.execPath, CLI, "run", "--image", "minimal", "--", "true"], { HOSTLER_HOME: agent.home });
    return () => agent.poolIsFull();
  };
  const dockerRun = (): Promise<string> =>
    runProgram(docker.command("run", "--rm", "--network=none", DOCKER_IMAGE, "true"));
  yield charted(
    "hostler run",
    versus(
      "`hostler run -- true`, whole process",
      ...(await timeInTurns(30, { work: run }, { work: dockerRun })),
      3,
      "`docker run --rm`",
    ),
  );
}

export async function* transfer(rig: Rig): AsyncGenerator<Row> {
  const { docker, folder } = rig;
  await using agent = new BenchAgent(rig, "transfer", 0);
  const [sandbox, container] = [await agent.hostler.create(), await docker.create(DOCKER_IMAGE)];
  const block = randomBytes(MiB);
  writeFileSync(join(folder, "payload"), Buffer.concat(Array(256).fill(block)));
  await runProgram(["tar", "-C", folder, "-cf", join(folder, "payload.tar"), "payload"]);
  const source = (name: string): ReturnType<typeof createReadStream> =>
    createReadStream(join(folder, name), { highWaterMark: MiB });
  const readBack = async (path: string, size: number): Promise<void> => {
    let bytes = 0;
    for await (const chunk of sandbox.files.stream(path)) bytes += chunk.length;
    if (bytes !== size) throw new Error(`read ${bytes} bytes of ${size}`);
  };

  const inward = await timeInTurns(
    9,
    {
      before: () => mustSucceed(sandbox, "rm -f /tmp/payload; sync"),
      work: () => sandbox.files.write("/tmp/payload", source("payload")),
    },
    {
      before: () => docker.exec(container, ["sh", "-c", "rm -f /tmp/payload; sync"]),
      work: () => docker.putArchive(container, "/tmp", source("payload.tar")),
    },
  );
  yield charted("256 MiB in", versus("256 MiB in", ...inward, 2));
  await runProgram(["sync"]);
  const [ours, byArchive, byExec] = await timeInTurns(
    5,
    { work: () => readBack("/tmp/payload", 256 * MiB) },
    { work: () => docker.getArchive(container, "/tmp/payload") },
    { work: () => docker.exec(container, ["cat", "/tmp/payload"]) },
  );
  const archiveWins = byArchive.median < byExec.median;
  yield charted(
    "256 MiB out",
    versus("256 MiB out", ours, archiveWins ? byArchive : byExec, 2, `Docker, by ${archiveWins ? "archive" : "exec"}`),
  );
  await docker.remove(container);

  const { pid } = await agent.hostler.info();
  const before = residentMiB(pid);
  let peak = before;
  const watch = setInterval(() => {
    peak = Math.max(peak, residentMiB(pid));
  }, 20);
  await sandbox.files.write("/tmp/large", Array(2048).fill(block));
  await readBack("/tmp/large", 2048 * MiB).finally(() => clearInterval(watch));
  yield atMost("Agent's peak memory for 2 GiB in and out, above that after 256 MiB", peak - before, 32, "MiB");
}

export async function* idle(rig: Rig): AsyncGenerator<Row> {
  await using agent = new BenchAgent(rig, "idle", 0);
  for (let made = 0; made < IDLE_COUNT; made += 4) {
    await Promise.all(Array.from({ length: 4 }, async () => mustSucceed(await agent.hostler.create(), ["true"])));
  }
  await sleep(15_000);
  const { pid } = await agent.hostler.info();
  const before = cpuSeconds(pid);
  await sleep(IDLE_SECONDS * 1000);
  const share = (100 * (cpuSeconds(pid) - before)) / IDLE_SECONDS;
  yield atMost(
    `Private memory of an idle sandbox, the largest of ${IDLE_COUNT}`,
    Math.max(...agent.pids("container").map(privateMiB)),
    12,
    "MiB",
  );
  yield atMost(`Agent's CPU with ${IDLE_COUNT} idle sandboxes`, share, 3, "% of a core");
}
