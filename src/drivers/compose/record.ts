// What a later agent needs to know of a run. The environment is left out, since it holds secrets.
import type { Container, Member } from "./listing.js";
import type { Source, Target } from "./stack.js";

export const RECORD_FORMAT = 1;

export interface Membership {
  source: Source;
  /** `since`, in Unix milliseconds, parts this run's lines from the older ones in a reused container's log. */
  members: (Member & { since: number })[];
}

export interface RunRecord extends Membership {
  /** As it was started, since the configuration may name another project by now. */
  target: Target;
  startedAt: number;
  /** These two are all that is known of a stack whose containers cannot be seen. */
  boot: string;
  stopped?: boolean;
}

/** Docker notes a container's start only after it has begun to print. */
const EARLY_OUTPUT_MS = 5000;

/**
 * Picks the containers of a run that was asked for at `begun`, or else of one that was found running. A container that
 * ended earlier, as that of a disabled service did, must not pass for a crash.
 */
export function enrol(containers: Container[], begun?: number): Pick<RunRecord, "members" | "startedAt"> {
  const isFresh = ({ startedAt }: Container): boolean => begun !== undefined && (startedAt ?? begun) >= begun;
  const current = containers.filter((container) => container.live || isFresh(container));
  // With none, the engine's clock must be behind ours.
  const chosen = current.length > 0 ? current : containers;
  const members = chosen.map((container) => {
    const { id, service, startedAt = 0, finishedAt = 0 } = container;
    const earliest = Math.max(startedAt - EARLY_OUTPUT_MS, finishedAt < startedAt ? finishedAt + 1 : 0);
    return { id, service, since: begun !== undefined && isFresh(container) ? begun : earliest };
  });
  const starts = chosen.flatMap(({ startedAt }) => startedAt || []);
  return { members, startedAt: starts.length > 0 ? Math.min(...starts) : (begun ?? Date.now()) };
}
