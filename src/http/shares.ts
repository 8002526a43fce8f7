// Gives each HTTP request its share of the memory budget, for as long as its answer is under way.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import type { MemoryBudget } from "../wire/budget.js";
import { MiB } from "../wire/limits.js";
import { withShare } from "../wire/share.js";

/** For a refused call's error to be sent. A caller that does not read cannot be told. */
const LAST_WORDS_MS = 2000;

/** How many times over each way in may hold a message, by a count of its copies. The direct path holds it once. */
export const COPIES = { binary: 4, json: 6 };

/** What HTTP/2 lets a client send on a stream that nobody reads. */
export const HTTP2_WINDOW_BYTES = MiB;

/** `answer` is the response, or the socket of an upgrade. Returns the way to close the share sooner. */
export function openShare(budget: MemoryBudget, request: IncomingMessage, answer: ServerResponse | Duplex): () => void {
  const share = budget.open();
  withShare(request, share);
  // A pipelined request's response has no socket until its turn, and is not told if the connection ends before that.
  const queuedOn = "socket" in answer && answer.socket === null ? request.socket : undefined;
  let timer: NodeJS.Timeout | undefined;
  const close = (): void => {
    queuedOn?.off("close", close);
    answer.off("close", close);
    clearTimeout(timer);
    share.close();
  };
  queuedOn?.setMaxListeners(0).once("close", close);
  answer.once("close", close);
  share.onRefused(() => {
    timer = setTimeout(() => answer.destroy(), LAST_WORDS_MS).unref();
  });
  return close;
}
