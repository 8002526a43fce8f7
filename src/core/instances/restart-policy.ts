import type { InstanceRecord } from "./instance.js";
import type { Exit } from "./runner.js";
import type { RestartSettings } from "./spec.js";

/** A run that lasted this long, after it was ready, ends a crash loop. */
const STABLE_MS = 5 * 60_000;
const LONGEST_DELAY_MS = 5 * 60_000;

const LOOP_RESTARTS = 3;

export interface Verdict {
  state: "stopped" | "crashed";
  restarts: number;
  /** The policy has left it down. */
  gaveUp?: boolean;
  /** Absent if it stays down. */
  restartInMs?: number;
  detail: string;
}

/** What follows a run that ended without being asked to. `restarts` counts those in a row before it. */
export function afterExit(settings: RestartSettings, restarts: number, { code, detail }: Exit, ranMs: number): Verdict {
  const state = code === 0 ? "stopped" : "crashed";
  const what =
    [code === undefined ? "" : `it exited with code ${code}`, detail].filter(Boolean).join(": ") || "it is gone";
  const inARow = ranMs >= STABLE_MS ? 0 : restarts;
  if (settings.when === "never" || (settings.when === "on-failure" && code === 0))
    return { state, restarts: 0, detail: what };
  if (inARow >= settings.limit) {
    return {
      state,
      restarts: 0,
      gaveUp: true,
      detail: `${what}, after ${inARow} restarts in a row; it is left down, so read its logs`,
    };
  }
  const restartInMs = Math.min(
    settings.delayMs * 2 ** Math.min(inARow, 30),
    Math.max(settings.delayMs, LONGEST_DELAY_MS),
  );
  return { state, restarts: inARow + 1, restartInMs, detail: `${what}; restarting in ${restartInMs / 1000} s` };
}

export function isCrashLooping({ state, restarts, gaveUp, desired }: InstanceRecord, uptimeSeconds: number): boolean {
  if (state === "crashed" && gaveUp) return true;
  return desired === "running" && restarts >= LOOP_RESTARTS && 1000 * uptimeSeconds < STABLE_MS;
}
