import { statfsSync } from "node:fs";
import { availableParallelism, totalmem } from "node:os";
import { serviceWorkloadCgroups } from "../linux/cgroup-layout.js";
import { availableMemoryBytes } from "../linux/memory.js";
import { HostlerError, NEVER_FITS } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";
import type { Limits } from "./driver.js";

/** What the host keeps for itself: nothing new starts below these. */
const RESERVE = { memoryMb: 128, diskMb: 256 };

export interface CapacityPolicy {
  maxSandboxes: number;
  /** How many times the host's memory the limits of running sandboxes may add up to. */
  memoryOvercommit: number;
  /** With less memory free than this, idle workloads sleep early. A twentieth of the host's by default. */
  pressureBelowMb?: number | undefined;
}

export interface HostResources {
  cpus: number;
  memoryMb: number;
  freeMemoryMb(): number;
  freeDiskMb(): number;
}

export function measureHost(home: string): HostResources {
  // The service's limit binds the agent alone: its workloads are beside it.
  const limit = serviceWorkloadCgroups().length > 0 ? 0 : process.constrainedMemory();
  return {
    cpus: availableParallelism(),
    memoryMb: Math.floor(Math.min(totalmem(), limit || Number.POSITIVE_INFINITY) / MiB),
    freeMemoryMb: () => availableMemoryBytes() / MiB,
    freeDiskMb: () => {
      const { bavail, bsize } = statfsSync(home);
      return (bavail * bsize) / MiB;
    },
  };
}

export class Capacity {
  constructor(
    private readonly policy: CapacityPolicy,
    private readonly host: HostResources,
  ) {}

  /** Refuses a sandbox of `wanted` beside `existing` others, of which those with the `running` limits run. */
  admit(wanted: Limits, existing: number, running: readonly Limits[]): void {
    this.requirePossible(wanted, 1, 0);
    const problem = this.#problem(wanted, existing, running) ?? this.shortage();
    if (problem) throw new HostlerError("capacity_unavailable", problem);
  }

  /** Refuses `count` sandboxes that would not fit even if all but `kept` of the others were removed. */
  requirePossible(wanted: Limits, count: number, kept: number): void {
    const [reason, advice] = this.#impossibility(wanted, count, kept) ?? [];
    if (!reason) return;
    throw new HostlerError("capacity_unavailable", `${reason}, so this can never fit; ${advice}`, NEVER_FITS);
  }

  /** For a hub, which prefers the host with the most memory that is not promised. */
  room(existing: number, running: readonly Limits[]): { roomMb: number; short: boolean } {
    const roomMb = running.reduce((left, limits) => left - limits.memoryMb, this.host.memoryMb);
    return { roomMb, short: existing >= this.policy.maxSandboxes || this.isPressed || this.shortage() !== undefined };
  }

  /** Set when the host itself is running out. */
  shortage(): string | undefined {
    const [memory, disk] = [this.host.freeMemoryMb(), this.host.freeDiskMb()];
    if (memory < RESERVE.memoryMb) return `the host has only ${Math.floor(memory)} MB of memory free; remove a sandbox`;
    if (disk < RESERVE.diskMb) return `the disk of HOSTLER_HOME has only ${Math.floor(disk)} MB free; free some space`;
    return undefined;
  }

  get freeDiskBytes(): number {
    return this.host.freeDiskMb() * MiB;
  }

  get isPressed(): boolean {
    return (
      this.host.freeMemoryMb() <
      (this.policy.pressureBelowMb ?? Math.max(2 * RESERVE.memoryMb, this.host.memoryMb / 20))
    );
  }

  #impossibility(wanted: Limits, count: number, kept: number): [reason: string, advice: string] | undefined {
    const { cpus, memoryMb } = this.host;
    const { maxSandboxes, memoryOvercommit } = this.policy;
    if (wanted.cpus > cpus) return [`${wanted.cpus} CPUs were asked for, but the host has ${cpus}`, "ask for fewer"];
    if (wanted.memoryMb > memoryMb)
      return [`${wanted.memoryMb} MB of memory were asked for, but the host has ${memoryMb}`, "ask for less"];
    if (count + kept > maxSandboxes)
      return [`it takes ${count + kept} sandboxes, and the limit is ${maxSandboxes}`, "raise [sandbox] max_count"];
    const promised = count * wanted.memoryMb;
    if (promised <= memoryMb * memoryOvercommit) return undefined;
    const excess = `memory limits would add up to ${promised} MB, over ${memoryOvercommit} times the host's ${memoryMb}`;
    return [excess, "ask for less, or raise [sandbox] memory_overcommit"];
  }

  #problem(wanted: Limits, existing: number, running: readonly Limits[]): string | undefined {
    const { memoryMb } = this.host;
    const { maxSandboxes, memoryOvercommit } = this.policy;
    if (existing >= maxSandboxes) {
      return `the host is at its limit of ${maxSandboxes} sandboxes; remove one, or raise [sandbox] max_count`;
    }
    const promised = running.reduce((sum, limits) => sum + limits.memoryMb, wanted.memoryMb);
    if (promised <= memoryMb * memoryOvercommit) return undefined;
    const excess = `memory limits would add up to ${promised} MB, over ${memoryOvercommit} times the host's ${memoryMb}`;
    return `${excess}; remove a sandbox, or raise [sandbox] memory_overcommit`;
  }
}
