import type { Hook, Launch } from "../instances/spec.js";
import type { Backup } from "./backup.js";

/** What the journal holds of an instance's unfinished procedures. Each part is noted before its first effect. */
export interface Progress {
  /** The hook that is owed to a server which has been told to stand still. */
  quiesced?: Hook | undefined;
  /** Whatever its custodian has under way, in a form that only that one knows. */
  custody?: unknown;
  bringUp?:
    | {
        /** Until this is set the live data is untouched, and the procedure is undone. After, it is finished. */
        committed: boolean;
        /** The instance was made for this, and goes if it is undone. */
        born: boolean;
        job?: string | undefined;
      }
    | undefined;
  redeploy?:
    | {
        snapshot: Backup;
        to: Launch;
        /** Set once it has been decided to go back. */
        failure?: string | undefined;
      }
    | undefined;
}
