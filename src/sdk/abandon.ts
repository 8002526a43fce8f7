import { HostlerError } from "../wire/errors.js";
import type { Rpc } from "./rpc.js";

/** An abort should be prompt. The agent finishes the call even if we have stopped waiting for it. */
const WAIT_MS = 5000;

/** Runs a create or a fork. If the caller gives up on it, whatever it made is gone by the time that this rejects. */
export async function undoIfAbandoned<T>(
  rpc: Rpc,
  request: { requestId: string; sandbox: string },
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  // Nothing is sent for a signal that has aborted already.
  if (signal?.aborted) return work();
  try {
    return await work();
  } catch (error) {
    // Any other kind of error was thrown by the caller's own `onProgress`.
    if (signal?.aborted || !(error instanceof HostlerError)) {
      // The caller needs the first error. An agent of an earlier release does not know this call.
      await rpc.sandboxes.abandon(request, { signal: AbortSignal.timeout(WAIT_MS) }).catch(() => {});
    }
    throw error;
  }
}
