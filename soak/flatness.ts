import { readdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { KiB } from "../src/wire/limits.js";
import type { Agent } from "./agent.js";
import { Violation } from "./tally.js";

/** V8 goes on compiling for thousands of calls, malloc keeps some of what is freed, and the warm pool varies. */
const SLACK = { heapKib: 3 * KiB, residentKib: 48 * KiB, descriptors: 8 };
const SAMPLES = 4;

export type Weight = Record<keyof typeof SLACK, number>;

/** For an agent with no workloads. Each figure is the least of a few, since the pool may be starting a machine. */
export async function weigh(agent: Agent): Promise<Weight> {
  const samples: Weight[] = [];
  while (samples.length < SAMPLES) {
    await sleep(150);
    const { heapUsed, external, rss } = await agent.weigh();
    const descriptors = readdirSync(`/proc/${agent.pid}/fd`).length;
    samples.push({ heapKib: (heapUsed + external) / KiB, residentKib: rss / KiB, descriptors });
  }
  const least = (key: keyof Weight): number => Math.round(Math.min(...samples.map((sample) => sample[key])));
  return { heapKib: least("heapKib"), residentKib: least("residentKib"), descriptors: least("descriptors") };
}

export function growthOf(early: Weight, late: Weight): Violation[] {
  return (Object.keys(SLACK) as (keyof Weight)[])
    .filter((key) => late[key] > early[key] + SLACK[key])
    .map(
      (key) => new Violation(key === "descriptors" ? key : "memory", `${key} went from ${early[key]} to ${late[key]}`),
    );
}
