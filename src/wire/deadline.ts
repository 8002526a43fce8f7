import { type ErrorCode, HostlerError } from "./errors.js";
import { shareOf, withShare } from "./share.js";

/** Node fires a longer timer at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface Deadline {
  ms: number;
  /** Completes the sentence "gave up waiting for …". */
  waitingFor: string;
  code?: ErrorCode;
  signal?: AbortSignal | undefined;
}

export function deadlineError({ ms, waitingFor, code = "timeout" }: Deadline): HostlerError {
  return new HostlerError(code, `gave up waiting for ${waitingFor} after ${ms / 1000} s`);
}

/** The reason of an aborted signal, as our error. */
export function abortError(signal: AbortSignal): HostlerError {
  const error = HostlerError.from(signal.reason);
  if (signal.reason instanceof HostlerError || error.code !== "internal_error") return error;
  return new HostlerError("cancelled", error.message, { cause: signal.reason });
}

/** Calls `listener` when `signal` aborts, or now if it already has. Returns the way to stop listening. */
export function onAbort(signal: AbortSignal | undefined, listener: (error: HostlerError) => void): () => void {
  if (!signal) return () => {};
  const fire = (): void => listener(abortError(signal));
  if (signal.aborted) fire();
  else signal.addEventListener("abort", fire, { once: true });
  return () => signal.removeEventListener("abort", fire);
}

/** Stops waiting for `work` at the deadline or on abort. The work itself goes on: its owner must end it. */
export function within<T>(deadline: Deadline, work: Promise<T>): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    const timer = setTimeout(() => fail(deadlineError(deadline)), deadline.ms);
    let stopListening: (() => void) | undefined;
    const settle = (): void => {
      clearTimeout(timer);
      stopListening?.();
    };
    const fail = (error: unknown): void => {
      settle();
      reject(error);
    };
    stopListening = onAbort(deadline.signal, fail);
    work.then((value) => {
      settle();
      resolve(value);
    }, fail);
  });
}

/** Runs `work` with a signal that aborts at the deadline, or when the deadline's own signal does. */
export async function abortingAt<T>(deadline: Deadline, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(deadlineError(deadline)), deadline.ms);
  const stopListening = onAbort(deadline.signal, (error) => controller.abort(error));
  return work(withShare(controller.signal, shareOf(deadline.signal))).finally(() => {
    clearTimeout(timer);
    stopListening();
  });
}

/** Polls, quickly at first, for a condition that the kernel offers no event for. */
export async function until<T>(deadline: Deadline, probe: () => T | Promise<T>): Promise<NonNullable<T>> {
  const end = performance.now() + deadline.ms;
  for (let pause = 1; ; pause = Math.min(pause * 1.3, 50)) {
    const result = await probe();
    if (result) return result;
    if (deadline.signal?.aborted) throw abortError(deadline.signal);
    if (performance.now() > end) throw deadlineError(deadline);
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

/** A promise that is settled from outside. Its rejection may go unobserved. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(() => {});
  return { promise, resolve, reject };
}
