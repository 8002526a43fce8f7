import type { IncomingMessage, ServerResponse } from "node:http";
import { HostlerError } from "../wire/errors.js";

/** Aborts `controller` as soon as the caller can no longer be answered. */
export function abortWhenCallerLeaves(
  request: IncomingMessage,
  response: ServerResponse,
  controller: AbortController,
): void {
  const abort = (): void => {
    if (!response.writableEnded) controller.abort(new HostlerError("cancelled", "the caller has gone"));
  };
  // Node drops the answer from the socket's end onwards, but closes the response some turns of the event loop later.
  const socket = request.httpVersionMajor === 1 ? request.socket : undefined;
  socket?.once("end", abort);
  response.once("close", () => {
    socket?.off("end", abort);
    abort();
  });
}
