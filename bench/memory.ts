// Many of the largest calls at once, at an agent with the default memory budget.
import { setTimeout as sleep } from "node:timers/promises";
import { Cgroup } from "../src/linux/cgroup.js";
import { findCgroupBase } from "../src/linux/cgroup-layout.js";
import type { Sandbox } from "../src/sdk/index.js";
import { hasCode } from "../src/wire/errors.js";
import { GiB, MiB } from "../src/wire/limits.js";
import { atMost, peakResidentMiB, type Row } from "./measure.js";
import { BenchAgent, mustSucceed, type Rig } from "./rig.js";

const CALLS = 64;
/** Only so that a failure harms nothing else. */
const CAP_BYTES = GiB;
const MOST_PEAK_MIB = 400;
const MOST_BYSTANDER_MS = 1000;
const BYSTANDER_PAUSE_MS = 20;

type Call = (sandbox: Sandbox) => Promise<unknown>;

export async function* memory(rig: Rig): AsyncGenerator<Row> {
  const stdin = Buffer.alloc(60 * MiB);
  const output: Call = (sandbox) =>
    sandbox.exec(["yes"]).catch((error: unknown) => hasCode(error, "limit_exceeded") || Promise.reject(error));
  const input: Call = async (sandbox) => {
    const { stdout } = await sandbox.exec(["wc", "-c"], { stdin });
    if (Number(stdout) !== stdin.length) throw new Error(`the command got ${stdout} bytes`);
  };
  const floods = { "endless outputs": [output], "inputs of 60 MiB": [input], "calls of both kinds": [output, input] };
  let slowestMs = 0;
  for (const [index, [name, kinds]] of Object.entries(floods).entries()) {
    const { peakMiB, bystanderMs } = await flood(rig, `memory-${index}`, kinds);
    slowestMs = Math.max(slowestMs, bystanderMs);
    yield atMost(`The agent's peak memory with ${CALLS} ${name} at once`, peakMiB, MOST_PEAK_MIB, "MiB");
  }
  yield atMost("A bystander's slowest exec meanwhile", slowestMs, MOST_BYSTANDER_MS, "ms");
}

/** On a slow machine, the last in line may wait past the budget's deadline. */
function unlessRefused(error: unknown): void {
  if (!hasCode(error, "capacity_unavailable") || error.details.limit !== "bufferBytes") throw error;
}

/** Each flood has an agent of its own, since the kernel keeps one peak for a process. */
async function flood(rig: Rig, name: string, kinds: Call[]): Promise<{ peakMiB: number; bystanderMs: number }> {
  const cgroup = Cgroup.beneath(findCgroupBase(), `hostler-bench-${name}-${process.pid}`);
  await using _cap = { [Symbol.asyncDispose]: () => cgroup.destroy() };
  await using agent = new BenchAgent(rig, name, 0);
  const sandbox = await agent.hostler.create({ network: "none", memoryMb: 1024 });
  const bystander = await agent.hostler.create({ network: "none" });
  const { pid } = await agent.hostler.info();
  cgroup.create();
  cgroup.limit({ memoryBytes: CAP_BYTES, cpus: undefined, processes: undefined });
  await cgroup.add(pid);
  let isOver = false;
  // Each starts in a turn of its own, since copying all their inputs at once would keep this process from sending any.
  let turn: Promise<unknown> = Promise.resolve();
  const calls = Promise.all(
    Array.from({ length: CALLS }, (_, index) => {
      turn = turn.then(() => sleep(0));
      return turn.then(() => kinds[index % kinds.length]?.(sandbox)).catch(unlessRefused);
    }),
  );
  const timeBystander = async (): Promise<number> => {
    let slowestMs = 0;
    while (!isOver) {
      const start = performance.now();
      await mustSucceed(bystander, ["true"]);
      slowestMs = Math.max(slowestMs, performance.now() - start);
      await sleep(BYSTANDER_PAUSE_MS);
    }
    return slowestMs;
  };
  const ended = calls.finally(() => {
    isOver = true;
  });
  const [bystanderMs] = await Promise.all([timeBystander(), ended]);
  return { peakMiB: peakResidentMiB(pid), bystanderMs };
}
