// A call's part of the memory budget. It travels with the call's signal, which already reaches all that works for the call.
import type { HostlerError } from "./errors.js";

/** What a caller has sent, or what is gathered for it. */
export type Direction = "request" | "reply";

export interface Share {
  /** How many times over the call's protocol holds a message while it decodes or encodes it. Set it before reserving. */
  copies: number;
  /** Asks for room before holding `bytes`. Gives a promise only if the call has to wait. */
  reserve(direction: Direction, bytes: number, signal?: AbortSignal): Promise<void> | undefined;
  release(direction: Direction, bytes: number): void;
  reserved(direction: Direction): number;
  /** Counts data that has arrived unasked and waits for its reader, or with a negative number, has gone on. */
  queue(bytes: number): void;
  /** Takes room for a stream's window only if there is plenty. */
  widen(bytes: number): boolean;
  narrow(bytes: number): void;
  /** While true, the call can only go on when its peer sends or reads. Each `true` says that the peer has just done so. */
  awaitPeer(isAwaited: boolean): void;
  /** The budget has refused the call, which must now drop what it holds. Returns the way to stop listening. */
  onRefused(listener: (error: HostlerError) => void): () => void;
  /** Gives everything back. */
  close(): void;
}

const nothing = (): undefined => undefined;

/** For a client of the SDK, and for work that no caller has asked for. */
export const UNCOUNTED: Share = {
  copies: 1,
  reserve: nothing,
  release: nothing,
  reserved: () => 0,
  queue: nothing,
  widen: () => true,
  narrow: nothing,
  awaitPeer: nothing,
  onRefused: () => nothing,
  close: nothing,
};

const SHARE = Symbol("share");

type Carrier = { [SHARE]?: Share };

/** `carrier` is a call's signal, or its HTTP request. */
export function shareOf(carrier: object | undefined): Share {
  return (carrier as Carrier | undefined)?.[SHARE] ?? UNCOUNTED;
}

export function withShare<T extends object>(carrier: T, share: Share): T {
  (carrier as Carrier)[SHARE] = share;
  return carrier;
}

/** What an entry of a listing takes besides its text, over the forms that it has on its way to the caller. */
export const LISTED_ENTRY_BYTES = 512;

/** For whatever gathers a reply in memory: asks before it holds `bytes` more. */
export function reserveForReply(bytes: number, signal: AbortSignal | undefined): Promise<void> | undefined {
  return shareOf(signal).reserve("reply", bytes, signal);
}
