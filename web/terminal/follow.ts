import { HostlerError } from "../../src/wire/errors.js";

const RETRY_MS = 1500;

export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, ms);
    signal.addEventListener("abort", end);
  });
}

function nextVisibilityChange(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    document.addEventListener("visibilitychange", () => resolve(), { once: true, signal });
    signal.addEventListener("abort", () => resolve(), { once: true });
  });
}

/**
 * Runs `read` until it ends, and again after a failure that may pass. It is put aside while the page is hidden: all the
 * tabs of a browser share six connections, and a stream in each of them would leave none for anything else.
 */
export async function follow(
  read: (signal: AbortSignal) => Promise<void>,
  onTrouble: (error: HostlerError) => void,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const turn = new AbortController();
    const either = AbortSignal.any([signal, turn.signal]);
    const changed = nextVisibilityChange(either).then(() => turn.abort());
    try {
      if (!document.hidden) return await read(either);
      await changed;
    } catch (thrown) {
      const error = HostlerError.from(thrown);
      if (either.aborted) continue;
      // What is paused may be resumed.
      if (!error.retryable && error.code !== "sandbox_not_running") throw error;
      onTrouble(error);
      await pause(RETRY_MS, either);
    } finally {
      turn.abort();
    }
  }
}
