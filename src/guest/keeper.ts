import { socketWithBorrowedReads } from "../linux/borrowed-reads.js";
import { acceptForever } from "../linux/listener.js";
import { LISTENER_FD } from "../wire/guest-boot.js";
import type { GuestMachine } from "./machine.js";

/** The guest agent as the keeper of one server on the host itself, where nothing but its own children is its own. */
export function keeperMachine(): GuestMachine {
  return {
    ownsSurroundings: false,
    leavesUnclaimed: true,
    listen: (accept) => acceptForever(LISTENER_FD, (fd) => accept(socketWithBorrowedReads({ fd }))),
    configure: () => {},
    syncClock: () => {},
    flush: async () => {},
    halt: async () => process.exit(0),
  };
}
