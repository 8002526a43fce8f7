import { socketWithBorrowedReads } from "../linux/borrowed-reads.js";
import { CAP_SYS_ADMIN, CAP_SYS_MODULE, dropCapability, withholdCapability } from "../linux/credentials.js";
import { syncFilesystemAt } from "../linux/descriptors.js";
import { acceptForever } from "../linux/listener.js";
import { setHostname } from "../linux/system.js";
import { LISTENER_FD } from "../wire/guest-boot.js";
import type { GuestMachine } from "./machine.js";

export function containerMachine(): GuestMachine {
  // We hold this capability for one call, to take a hostname when claimed. No command ever has it.
  withholdCapability(CAP_SYS_ADMIN);
  let named = false;
  return {
    ownsSurroundings: true,
    leavesUnclaimed: true,
    listen: (accept) => acceptForever(LISTENER_FD, (fd) => accept(socketWithBorrowedReads({ fd }))),
    configure: ({ identity }) => {
      if (!identity || named) return;
      named = !identity.rehearsal;
      setHostname(identity.hostname);
      // A rehearsal drops one that we never had.
      dropCapability(named ? CAP_SYS_ADMIN : CAP_SYS_MODULE);
    },
    // The clock is the host's own.
    syncClock: () => {},
    flush: () => syncFilesystemAt("/"),
    halt: async () => process.exit(0),
  };
}
