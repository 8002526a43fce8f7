import type { Pin } from "./pin.js";
import type { TargetSpec } from "./target.js";

/** In milliseconds. */
export interface Pace {
  tick: number;
  /** Between looks at a share, and at a remote target. */
  share: number;
  remote: number;
  /** How long one look may take. A sleeping NAS needs a good part of it. */
  patience: number;
}

export const PACE: Pace = { tick: 1000, share: 5000, remote: 60_000, patience: 30_000 };

/** What a target is connected to. With any of these changed, it is another place. */
export type Site = Pick<TargetSpec, "type" | "path" | "durableId">;

/** The way in which one type of target comes and goes. Its methods are called one at a time. */
export interface Connection {
  /** Between looks while all is well, and the longest wait between tries while it is not. */
  readonly intervals: { lookMs: number; retryMs: number };
  /** Safe to repeat. A folder comes back pinned, for the caller to close. */
  attach(spec: TargetSpec): Promise<Pin | undefined>;
  /** The same for one that is attached. It changes nothing, and throws if the target has gone. */
  look(spec: TargetSpec): Promise<Pin | undefined>;
  /** Clears up after `attach` or `look` has thrown. */
  abandon?(error: unknown): Promise<void>;
  /** Lets go on purpose, and never by force. Returns what the owner should know, if anything. */
  detach?(reason: "detach" | "release"): Promise<string>;
  /** Whether, since it was last asked, something has happened that makes another try worthwhile. */
  hasNews?(): boolean;
}
