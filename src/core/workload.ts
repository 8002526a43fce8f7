import type { Guest, GuestSettings } from "../channel/guest.js";
import type { Machine } from "./driver.js";
import type { Origin } from "./image.js";
import { Metrics } from "./metrics.js";
import { type SandboxSpec, volumesOf } from "./spec.js";

export type Status = "pending" | "running" | "paused" | "stopped" | "error";

/** What is stored of a workload. One that is pending is not stored yet. */
export interface WorkloadRecord {
  id: string;
  /** Fixed at birth. */
  kind: "sandbox";
  /** The door that made it. */
  createdBy: string;
  createdAt: number;
  spec: SandboxSpec;
  origin: Origin;
  /** The driver's key. */
  machine: string;
  status: Status;
  /** Why it stopped, or what it lost when it last resumed. */
  detail: string;
  /** Set from an automatic pause until somebody has been told of it. */
  unreportedPause?: boolean;
  metadata: Record<string, string>;
  warnings: string[];
}

/** A running machine and our channel to its guest. */
export interface Tether {
  machine: Machine;
  guest: Guest;
}

/** Whether, and since when, nobody has been using a workload. */
export class Activity {
  lastAt = Date.now();
  #lastClock = performance.now();
  #open = 0;

  /** Zero while in use. Steps of the wall clock do not affect it. */
  get idleMs(): number {
    return this.#open > 0 ? 0 : performance.now() - this.#lastClock;
  }

  touch(): void {
    this.lastAt = Date.now();
    this.#lastClock = performance.now();
  }

  /** Returns what to call, once, when the use has ended. */
  begin(): () => void {
    this.#open++;
    this.touch();
    return () => {
      this.#open--;
      this.touch();
    };
  }
}

export class Workload {
  readonly activity = new Activity();
  readonly metrics = new Metrics();
  /** Present while it runs and answers. */
  tether: Tether | undefined;

  constructor(public record: WorkloadRecord) {}

  get id(): string {
    return this.record.id;
  }
}

/** With `fresh`, the guest also takes a new identity. */
export function guestSettings(id: string, spec: SandboxSpec, fresh: boolean): GuestSettings {
  const hostname = spec.name || id;
  return {
    hostname: fresh ? hostname : undefined,
    user: spec.user,
    workdir: spec.workdir,
    env: { HOSTNAME: hostname, ...spec.env, HOSTLER_SANDBOX_ID: id },
    volumes: volumesOf(spec),
    maxProcesses: spec.limits.processes,
  };
}
