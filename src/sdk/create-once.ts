import { setTimeout as sleep } from "node:timers/promises";
import { abortError } from "../wire/deadline.js";
import { hasCode } from "../wire/errors.js";
import type { Sandbox } from "../wire/gen/hostler/v1/sandbox_pb.js";
import { randomId } from "../wire/names.js";
import { undoIfAbandoned } from "./abandon.js";
import type { Rpc } from "./rpc.js";

const PATIENCE_MS = 60_000;
const PAUSE_MS = { first: 200, longest: 2000 };

type Attempt = (ids: { id: string; requestId: string }) => Promise<Sandbox>;

/** Makes one sandbox, or none if the caller gives up. */
export function createOnce(
  rpc: Rpc,
  { id: given, signal }: { id?: string | undefined; signal?: AbortSignal | undefined },
  attempt: Attempt,
): Promise<Sandbox> {
  const requestId = randomId();
  const ids = { id: given || requestId, requestId };
  return undoIfAbandoned(rpc, { requestId, sandbox: ids.id }, signal, () =>
    rpc.isRemote ? untilSettled(rpc, ids, signal, attempt) : attempt(ids),
  );
}

/**
 * Across a network, a create may be carried out and its answer lost. So it has its id from the start, and is sent again
 * until that is settled.
 */
async function untilSettled(
  rpc: Rpc,
  { id, requestId }: Parameters<Attempt>[0],
  signal: AbortSignal | undefined,
  attempt: Attempt,
): Promise<Sandbox> {
  let giveUpAt: number | undefined;
  for (let pause = PAUSE_MS.first; ; pause = Math.min(2 * pause, PAUSE_MS.longest)) {
    try {
      return await attempt({ id, requestId }).catch((error: unknown) => {
        // An id that the caller chose may be that of an older sandbox.
        if (giveUpAt === undefined || id !== requestId || !hasCode(error, "conflict")) throw error;
        return rpc.sandboxes.get({ sandbox: id }, { signal }).catch((cause: unknown) => {
          throw hasCode(cause, "sandbox_not_found") ? error : cause;
        });
      });
    } catch (error) {
      if (hasCode(error, "agent_unreachable") && error.details.in_doubt) giveUpAt ??= performance.now() + PATIENCE_MS;
      if (giveUpAt === undefined || performance.now() > giveUpAt) throw error;
      if (!hasCode(error, "agent_unreachable", "host_draining", "capacity_unavailable") || !error.retryable)
        throw error;
    }
    await sleep(pause, undefined, { signal }).catch(() => Promise.reject(abortError(signal as AbortSignal)));
  }
}
