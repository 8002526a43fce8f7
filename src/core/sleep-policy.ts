// When an idle workload goes from running to warm to asleep. Nothing here acts, or knows a driver.
import { HostlerError } from "../wire/errors.js";
import type { Traffic } from "./network.js";

/** Warm is frozen in memory. Asleep is paused, in whatever way its driver does that. */
export type Rest = "warm" | "asleep";

/** Zero turns a setting off. */
export interface SleepPolicy {
  sleepAfterSec: number;
  warmAfterSec: number;
  /** How long it stays in a state at least, once it has got there. */
  minRunningSec: number;
  minWarmSec: number;
  /** Exempt, also when memory is short. */
  pinned: boolean;
}

export const NEVER_SLEEP: SleepPolicy = {
  sleepAfterSec: 0,
  warmAfterSec: 0,
  minRunningSec: 0,
  minWarmSec: 0,
  pinned: false,
};

export interface Standing {
  policy: SleepPolicy;
  status: string;
  idleMs: number;
  /** How long it has had that status. */
  dwellMs: number;
}

export interface Sleeper extends Standing {
  /** Puts it to sleep early, unless it turns out to be busy. Never rejects. */
  giveWay(): Promise<void>;
}

/** Under memory pressure, this much idleness is enough. */
export const PRESSED_IDLE_MS = 2000;
const BUSY = { cores: 0.05, bytesPerSecond: 1024 };
const AVERAGED_SAMPLES = 5;

export function changePolicy(before: SleepPolicy, given: Partial<SleepPolicy> = {}): SleepPolicy {
  const policy = {
    sleepAfterSec: given.sleepAfterSec ?? before.sleepAfterSec,
    warmAfterSec: given.warmAfterSec ?? before.warmAfterSec,
    minRunningSec: given.minRunningSec ?? before.minRunningSec,
    minWarmSec: given.minWarmSec ?? before.minWarmSec,
    pinned: given.pinned ?? before.pinned,
  };
  const { sleepAfterSec, warmAfterSec } = policy;
  if (sleepAfterSec === 0 || warmAfterSec < sleepAfterSec) return policy;
  const message = `it would be warm after ${warmAfterSec} s, but asleep after ${sleepAfterSec} s; make the first shorter`;
  throw new HostlerError("invalid_request", message);
}

export function maySleep({ sleepAfterSec, warmAfterSec, pinned }: SleepPolicy): boolean {
  return !pinned && sleepAfterSec + warmAfterSec > 0;
}

export function isResting(status: string): status is Rest {
  return status === "warm" || status === "asleep";
}

function hasDwelt({ policy, status, dwellMs }: Standing): boolean {
  return dwellMs >= 1000 * (status === "warm" ? policy.minWarmSec : policy.minRunningSec);
}

function canGoDeeper({ policy, status }: Standing): boolean {
  return maySleep(policy) && (status === "running" || status === "warm");
}

/** Where it is due to go now, if anywhere. */
export function dueRest(standing: Standing): Rest | undefined {
  const { policy, status, idleMs } = standing;
  const reached = (seconds: number): boolean => seconds > 0 && idleMs >= seconds * 1000;
  if (!canGoDeeper(standing) || !hasDwelt(standing)) return undefined;
  if (reached(policy.sleepAfterSec)) return "asleep";
  return status === "running" && reached(policy.warmAfterSec) ? "warm" : undefined;
}

export function canGiveWay(standing: Standing): boolean {
  return canGoDeeper(standing) && standing.idleMs >= PRESSED_IDLE_MS;
}

/** Which one sleeps early when memory is short: the longest idle. A minimum that is not met only moves one down. */
export function firstToGiveWay<T extends Standing>(all: readonly T[]): T | undefined {
  return all.filter(canGiveWay).sort((a, b) => Number(hasDwelt(b)) - Number(hasDwelt(a)) || b.idleMs - a.idleMs)[0];
}

/** Whether a workload is doing anything by itself, from a sample each second. */
export class Load {
  #busyAt = performance.now();
  #traffic: Traffic = { bytes: 0, visits: 0 };
  readonly #recent: { cores: number; bytesPerSecond: number }[] = [];

  get idleMs(): number {
    return performance.now() - this.#busyAt;
  }

  /** It was busy that long ago, or later. */
  touch(msAgo = 0): void {
    this.#busyAt = Math.max(this.#busyAt, performance.now() - msAgo);
  }

  /** A blip, such as a health check or a heartbeat, is not work: the last few seconds must be over the line too. */
  sample(cores: number, traffic: Traffic | undefined): void {
    this.#recent.unshift({ cores, bytesPerSecond: Math.max(0, (traffic?.bytes ?? 0) - this.#traffic.bytes) });
    this.#recent.splice(AVERAGED_SAMPLES);
    const isOver = (key: keyof typeof BUSY): boolean =>
      (this.#recent[0]?.[key] ?? 0) >= BUSY[key] &&
      this.#recent.reduce((sum, each) => sum + each[key], 0) >= BUSY[key] * AVERAGED_SAMPLES;
    if (isOver("cores") || isOver("bytesPerSecond")) this.touch();
    this.note(traffic);
  }

  /** Any packet that would have woken it keeps it awake. */
  note(traffic: Traffic | undefined): void {
    if (traffic?.visits && traffic.visits !== this.#traffic.visits) this.touch();
    this.#traffic = traffic ?? this.#traffic;
  }
}
