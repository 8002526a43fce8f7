// E2B's own SDK against the door, from `Sandbox.create()` to the result of `node -v`.

import { spawn } from "node:child_process";
import { appendFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { Sandbox } from "e2b";
import { until } from "../src/wire/deadline.js";
import { charted } from "./chart.js";
import type { Row } from "./measure.js";
import { BenchAgent, CLI, type Rig, runProgram } from "./rig.js";

const ROUNDS = 100;
const BURST = { size: 50, rounds: 2 };
const POOL = 4;
const IMAGE = "base";

/** Does the work once, and returns the way to clear up. */
type Work = () => Promise<() => Promise<unknown>>;

/** The times of one side, and how often it failed. */
class Tally {
  readonly #times: number[] = [];
  failures = 0;

  constructor(private readonly work: Work) {}

  /** Times `count` at once, each from the start of all. */
  async run(count: number): Promise<void> {
    const start = performance.now();
    const timed = (): ReturnType<Work> => this.work().finally(() => this.#times.push(performance.now() - start));
    const results = await Promise.allSettled(Array.from({ length: count }, timed));
    for (const result of results) if (result.status === "rejected") console.error(++this.failures, result.reason);
    await Promise.all(results.map((result) => result.status === "fulfilled" && result.value()));
  }

  at(share: number): number {
    return this.#times.toSorted((a, b) => a - b)[Math.ceil(share * this.#times.length) - 1] ?? Number.NaN;
  }

  toString(): string {
    const figures = [0.5, 0.95, 0.99].map((share) => this.at(share).toFixed(this.at(0.5) < 100 ? 1 : 0));
    return `${figures.join(" / ")} ms${this.failures > 0 ? `, ${this.failures} failed` : ""}`;
  }
}

function row(work: string, ours: Tally, peer: Tally, times?: number): Row {
  const ratio = peer.at(0.5) / ours.at(0.5);
  const met = ratio >= (times ?? 0) && ours.failures === 0;
  return {
    work,
    ours: `${ours}`,
    peer: `${peer} (Docker)`,
    result: `${ratio.toFixed(1)}×`,
    target: times ? `${times}×` : "",
    met,
  };
}

/** Gives Docker the very files of our `base` image. */
async function shareImage({ docker }: Rig, { home }: BenchAgent): Promise<void> {
  const layer = readdirSync(join(home, "assets")).find((name) => name.startsWith("base-")) ?? "";
  const tar = spawn("tar", ["-C", join(home, "assets", layer, "root"), "--owner=0", "--group=0", "-c", "."], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  await docker.import(IMAGE, tar.stdout);
}

export async function* e2b(rig: Rig): AsyncGenerator<Row> {
  await using agent = new BenchAgent(rig, "e2b", POOL);
  appendFileSync(join(agent.home, "hostler.toml"), '[agent]\nlisten = "127.0.0.1:0"\n');
  const url = `http://${(await agent.hostler.info()).listen}`;
  const apiKey = (await runProgram([process.execPath, CLI, "token", "create"], { HOSTLER_HOME: agent.home })).trim();

  const viaSdk: Work = async () => {
    const sandbox = await Sandbox.create({ apiUrl: url, sandboxUrl: url, apiKey });
    const { stdout } = await sandbox.commands.run("node -v");
    if (stdout.trim() !== process.version) throw new Error(`node -v printed ${stdout}`);
    return () => sandbox.kill();
  };
  // The SDK's kill answers before the machine is down, and that work must not fall on the peer's turn.
  const settle = async (): Promise<void> => {
    await agent.poolIsFull();
    await until({ ms: 120_000, waitingFor: "machines to go" }, () => machines().length <= POOL);
  };
  const machines = (): string[] =>
    readdirSync(join(agent.home, "machines/container")).filter((key) => !key.startsWith("."));
  const viaDocker: Work = async () => {
    const container = await rig.docker.create(IMAGE);
    await rig.docker.exec(container, ["/bin/bash", "-l", "-c", "node -v"]);
    return () => rig.docker.remove(container);
  };
  const inTurns = async (rounds: number, count: number): Promise<[Tally, Tally]> => {
    const [ours, peer] = [new Tally(viaSdk), new Tally(viaDocker)];
    for (let round = 0; round < rounds; round++) {
      await ours.run(count);
      await settle();
      await peer.run(count);
    }
    return [ours, peer];
  };

  await (await viaSdk())();
  await shareImage(rig, agent);
  await inTurns(1, 1);
  const [ours, peer] = await inTurns(ROUNDS, 1);
  yield charted(
    "E2B's SDK, pool warm",
    row("E2B's SDK, create to `node -v`, one after another (median / p95 / p99)", ours, peer, 10),
  );
  const unpaused = new Tally(viaSdk);
  for (let round = 0; round < ROUNDS; round++) await unpaused.run(1);
  yield row("The same, with no pause for the pool to refill", unpaused, peer);
  await settle();
  yield row(`The same, ${BURST.size} at once`, ...(await inTurns(BURST.rounds, BURST.size)), 2);
}
