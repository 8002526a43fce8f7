/** How long all checkpoint commands together may take, and likewise all restore commands. */
export const HOOKS_MS = 60_000;
/** A longer drain is cut to this. */
export const LONGEST_DRAIN_MS = 3_600_000;
