import type { Duplex } from "node:stream";
import type { Payload } from "../wire/messages.js";

/** What differs between the kinds of machine that the guest agent can find itself in. */
export interface GuestMachine {
  /** Calls `accept` with each new link to the host. The one before it is dead by then, or must be closed. */
  listen(accept: (link: Duplex) => void): void;
  /** Whether the files and the other processes that it sees are its own. A keeper's are the host's. */
  readonly ownsSurroundings: boolean;
  /** Whether to leave when the host does, if it never made us anybody's sandbox. */
  readonly leavesUnclaimed: boolean;
  /** The machine's own part of `hostler.configure`. */
  configure(settings: Payload<"hostler.configure">): void;
  /** For a machine whose network the host cannot set up from outside. */
  setAddress?(network: Payload<"hostler.refresh">["network"]): void;
  syncClock(unixNanos: bigint): void;
  flush(): Promise<void>;
  /** For a machine whose disk the host cannot limit from outside. Without `bytes`, it lifts the limit. */
  allowDisk?(bytes?: number | null): void;
  dropCaches?(): void;
  /** For a machine whose commands the host cannot stop from outside. */
  freeze?(): Promise<void>;
  thaw?(): void;
  halt(): Promise<void>;
}
