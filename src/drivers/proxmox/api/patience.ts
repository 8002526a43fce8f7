import { setTimeout as sleep } from "node:timers/promises";
import { abortError } from "../../../wire/deadline.js";
import type { Client } from "./client.js";
import { hasReason } from "./failures.js";

export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(() => {});
  if (signal?.aborted) throw abortError(signal);
}

/** Asks quickly at first, and always once. Gives `undefined` if there is no answer within `ms`. */
export async function poll<T>(
  client: Client,
  { ms, signal }: { ms: number; signal?: AbortSignal | undefined },
  probe: () => Promise<T | undefined>,
): Promise<T | undefined> {
  const end = performance.now() + ms;
  for (let gap = 10; ; gap *= 1.5) {
    const answer = await probe();
    if (answer !== undefined || performance.now() >= end) return answer;
    await pause(Math.min(gap, client.patience.pauseMs), signal);
  }
}

/** Repeats a read while the server is away, as it is for a moment whenever it is upgraded. */
export async function throughOutage<T>(client: Client, read: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  const end = performance.now() + client.patience.outageMs;
  for (;;) {
    try {
      return await read();
    } catch (error) {
      if (!hasReason(error, "unreachable", "lost") || performance.now() >= end) throw error;
    }
    await pause(client.patience.pauseMs, signal);
  }
}
