import { type Deferred, deferred, onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { Inbox } from "../wire/inbox.js";

const MOST_UNREAD = 16;

/**
 * Splits a client's stream into its opening message and the rest. Leaving the rest early does not cut the connection,
 * so that the client still gets our answer.
 */
export async function opening<T>(messages: AsyncIterable<T>): Promise<[first: T, rest: AsyncIterable<T>]> {
  const iterator = messages[Symbol.asyncIterator]();
  const first = await iterator.next();
  if (first.done)
    throw new HostlerError("invalid_request", "the stream is empty; its first message must name the target");
  return [first.value, { [Symbol.asyncIterator]: () => ({ next: () => iterator.next() }) }];
}

/** The bytes of a stream whose every message may carry some. */
export async function* dataOf<T extends { data: Uint8Array }>(
  first: T,
  rest: AsyncIterable<T>,
): AsyncGenerator<Uint8Array> {
  yield first.data;
  for await (const { data } of rest) yield data;
}

/** Turns work that reports as it goes into a stream. `report` resolves when the reader is ready for more. */
export async function* reporting<T>(
  signal: AbortSignal,
  work: (report: (message: T) => Promise<void>) => Promise<T | undefined>,
): AsyncGenerator<T, void> {
  const inbox = new Inbox<T>();
  let room: Deferred<void> | undefined;
  const stopListening = onAbort(signal, () => room?.resolve());
  const report = async (message: T): Promise<void> => {
    if (signal.aborted) return;
    inbox.push(message);
    if (inbox.size < MOST_UNREAD) return;
    room ??= deferred();
    await room.promise;
  };
  work(report).then(
    (last) => {
      if (last) inbox.push(last);
      inbox.end();
    },
    (error: unknown) => inbox.end(error),
  );
  try {
    for await (const message of inbox) {
      yield message;
      room?.resolve();
      room = undefined;
    }
  } finally {
    stopListening();
  }
}
