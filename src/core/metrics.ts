import { HostlerError } from "../wire/errors.js";
import type { Usage } from "./driver.js";

/** A value that could not be measured is NaN. */
export interface Sample {
  at: number;
  cpuPercent: number;
  memoryBytes: number;
  diskBytes: number;
}

const FIELDS = 4;

/** The latest points of one resolution. Each is the mean of `span` inputs, and bears the time of the last. */
class Tier {
  readonly #ring: Float64Array;
  #written = 0;
  #sum = { count: 0, cpuPercent: 0, memoryBytes: 0, diskBytes: 0 };

  constructor(
    private readonly capacity: number,
    private readonly span: number,
    private readonly coarser?: Tier,
  ) {
    this.#ring = new Float64Array(capacity * FIELDS);
  }

  add(input: Sample): void {
    const sum = this.#sum;
    sum.cpuPercent += input.cpuPercent;
    sum.memoryBytes += input.memoryBytes;
    sum.diskBytes += input.diskBytes;
    if (++sum.count < this.span) return;
    const cpuPercent = sum.cpuPercent / sum.count;
    const [memoryBytes, diskBytes] = [Math.round(sum.memoryBytes / sum.count), Math.round(sum.diskBytes / sum.count)];
    this.#sum = { count: 0, cpuPercent: 0, memoryBytes: 0, diskBytes: 0 };
    this.#ring.set([input.at, cpuPercent, memoryBytes, diskBytes], (this.#written++ % this.capacity) * FIELDS);
    this.coarser?.add({ at: input.at, cpuPercent, memoryBytes, diskBytes });
  }

  /** Oldest first. */
  points(): Sample[] {
    const count = Math.min(this.#written, this.capacity);
    return Array.from({ length: count }, (_, index) => {
      const start = ((this.#written - count + index) % this.capacity) * FIELDS;
      const [at = 0, cpuPercent = 0, memoryBytes = 0, diskBytes = 0] = this.#ring.subarray(start, start + FIELDS);
      return { at, cpuPercent, memoryBytes, diskBytes };
    });
  }
}

function newTiers(): Record<"10m" | "2h" | "24h", Tier> {
  const day = new Tier(288, 10);
  const hours = new Tier(240, 30, day);
  return { "10m": new Tier(600, 1, hours), "2h": hours, "24h": day };
}

type Tiers = ReturnType<typeof newTiers>;

const RANGES = new Map<string, { tier: keyof Tiers; minutes: number }>([
  ["5m", { tier: "10m", minutes: 5 }],
  ["10m", { tier: "10m", minutes: 10 }],
  ["1h", { tier: "2h", minutes: 60 }],
  ["2h", { tier: "2h", minutes: 120 }],
  ["6h", { tier: "24h", minutes: 360 }],
  ["12h", { tier: "24h", minutes: 720 }],
  ["24h", { tier: "24h", minutes: 1440 }],
]);

/** One workload's history, from a measurement each second. It is kept in memory only. */
export class Metrics {
  latest: Sample | undefined;
  #tiers: Tiers | undefined;
  #recording = true;
  #previous: { clock: number; cpuSeconds: number } | undefined;

  /** Starts, or starts again, from a reading against which the first sample's CPU time is measured. */
  begin({ cpuSeconds = Number.NaN }: Usage, clock: number): void {
    this.#previous = { clock, cpuSeconds };
    this.#recording = true;
  }

  /** `clock` is monotonic and `at` is wall time, both in milliseconds. */
  record(usage: Usage, cpus: number, clock: number, at: number): void {
    const { cpuSeconds = Number.NaN, memoryBytes = Number.NaN, diskBytes = Number.NaN } = usage;
    const previous = this.#previous ?? { clock, cpuSeconds };
    const share = (cpuSeconds - previous.cpuSeconds) / (Math.max(clock - previous.clock, 1) / 1000) / cpus;
    this.#previous = { clock, cpuSeconds };
    this.latest = { at, cpuPercent: Math.min(100, Math.max(0, 100 * share)), memoryBytes, diskBytes };
    if (!this.#recording) return;
    this.#tiers ??= newTiers();
    this.#tiers["10m"].add(this.latest);
  }

  range(name: string, now: number): Sample[] {
    const range = RANGES.get(name);
    if (!range)
      throw new HostlerError("invalid_request", `"${name}" is not a range; use ${[...RANGES.keys()].join(", ")}`);
    return this.#tiers?.[range.tier].points().filter(({ at }) => at >= now - range.minutes * 60_000) ?? [];
  }

  /** Hands over all three tiers, and records no more until the next `begin`. */
  flush(): Record<keyof Tiers, Sample[]> {
    const tiers = this.#tiers ?? newTiers();
    this.#tiers = undefined;
    this.#recording = false;
    return { "10m": tiers["10m"].points(), "2h": tiers["2h"].points(), "24h": tiers["24h"].points() };
  }
}
