import { readFileSync } from "node:fs";
import { MiB } from "../src/wire/limits.js";

export interface Timing {
  median: number;
  p95: number;
}

export interface Row {
  work: string;
  ours: string;
  peer: string;
  result: string;
  target: string;
  met: boolean;
  /** Its name in the chart, if it is there. */
  label?: string;
}

/** One timed piece of work. What it returns is run afterwards, untimed. */
export interface Trial {
  before?(): Promise<unknown>;
  work(): Promise<(() => Promise<unknown>) | unknown>;
}

/** Times the trials by turns, so that a slow spell of the machine falls on all of them. The first round is dropped. */
export async function timeInTurns<const T extends readonly Trial[]>(
  rounds: number,
  ...trials: T
): Promise<{ [K in keyof T]: Timing }> {
  const times = trials.map((): number[] => []);
  for (let round = 0; round <= rounds; round++) {
    for (const [index, trial] of trials.entries()) {
      await trial.before?.();
      const start = performance.now();
      const after = await trial.work();
      if (round > 0) times[index]?.push(performance.now() - start);
      if (typeof after === "function") await after();
    }
  }
  return times.map(summarise) as { [K in keyof T]: Timing };
}

function summarise(times: number[]): Timing {
  const sorted = times.toSorted((a, b) => a - b);
  const at = (share: number): number => sorted[Math.ceil(share * sorted.length) - 1] ?? Number.NaN;
  return { median: at(0.5), p95: at(0.95) };
}

function show({ median, p95 }: Timing): string {
  const digits = median < 1 ? 2 : median < 100 ? 1 : 0;
  return `${median.toFixed(digits)} / ${p95.toFixed(digits)} ms`;
}

/** A row that is met when we are at least `times` as fast as the peer, by the medians. */
export function versus(work: string, ours: Timing, peer: Timing, times: number, peerName = "Docker"): Row {
  const ratio = peer.median / ours.median;
  const digits = ratio < 2 ? 2 : 1;
  const target = `${Number(times.toFixed(2))}×`;
  return {
    work,
    ours: show(ours),
    peer: `${show(peer)} (${peerName})`,
    // Rounded down, so that a miss never reads as the target itself.
    result: `${(Math.floor(ratio * 10 ** digits) / 10 ** digits).toFixed(digits)}×`,
    target,
    met: ratio >= times,
  };
}

export function atMost(work: string, value: number, limit: number, unit: string): Row {
  return {
    work,
    ours: `${Number(value.toFixed(1))} ${unit}`,
    peer: "",
    result: "",
    target: `≤ ${limit} ${unit}`,
    met: value <= limit,
  };
}

function kilobytes(file: string, ...keys: string[]): number {
  const content = readFileSync(file, "latin1");
  return keys.reduce((sum, key) => sum + Number(new RegExp(`^${key}:\\s*(\\d+)`, "m").exec(content)?.[1]), 0);
}

export function privateMiB(pid: number): number {
  return (1024 * kilobytes(`/proc/${pid}/smaps_rollup`, "Private_Clean", "Private_Dirty")) / MiB;
}

export function residentMiB(pid: number): number {
  return (1024 * kilobytes(`/proc/${pid}/status`, "VmRSS")) / MiB;
}

export function peakResidentMiB(pid: number): number {
  return (1024 * kilobytes(`/proc/${pid}/status`, "VmHWM")) / MiB;
}

export function cpuSeconds(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "latin1")
    .replace(/^.*\) /s, "")
    .split(" ");
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

export function markdown(rows: readonly Row[]): string {
  const lines = rows.map(({ work, ours, peer, result, target, met }) => [
    work,
    ours,
    peer,
    result,
    met ? target : `${target}, **missed**`,
  ]);
  const head = [["Work", "Hostler", "Peer", "Faster by", "Target"], Array(5).fill("---")];
  return [...head, ...lines].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

export function childrenOf(pid: number): number[] {
  return readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").match(/\d+/g)?.map(Number) ?? [];
}

/** With that of its children, also those that have ended. */
export function familyCpuSeconds(pid: number): number {
  const [, fields = ""] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ");
  const [user = 0, system = 0] = fields.split(" ").slice(13, 15).map(Number);
  return [pid, ...childrenOf(pid)].reduce((sum, each) => sum + cpuSeconds(each), (user + system) / 100);
}
