import type { SocketRow } from "../../linux/socket-tables.js";
import type { Check, Usage } from "../driver.js";
import type { Launch, Sealed } from "./spec.js";

export interface Exit {
  /** As a shell gives it: 128 + n after signal n. Absent if it could not be learnt. */
  code?: number | undefined;
  /** Why, if more is known: a limit, a lost keeper, the service that died. */
  detail?: string | undefined;
}

export interface ConsoleChunk {
  data: Uint8Array;
  /** Where to go on from, after this chunk. Only the run that made it can read it. */
  cursor: string;
  /** Output that was lost just before this. */
  skippedBytes: number;
}

/** One life of a server, from its start until all of it is gone. It goes on without the agent. */
export interface Run {
  /** Unix milliseconds. */
  readonly startedAt: number;
  /** How many parts of it are stopped one after another, each within the budget. One by default. */
  readonly stopTurns?: number;
  /** Resolves when its main program has ended, and never rejects. After `release` it may never settle. */
  readonly ended: Promise<Exit>;
  /** From `cursor`, or from its start if that is empty, until it has ended. A slow reader must not slow the server. */
  output(cursor: string, signal: AbortSignal): AsyncIterable<ConsoleChunk>;
  /** Absent where it has no standard input. */
  input?(data: Uint8Array, signal: AbortSignal): Promise<void>;
  /** Absent where they are the host's own. */
  sockets?(protocol: "tcp" | "udp", signal: AbortSignal): Promise<SocketRow[]>;
  /** Runs a command beside the server, as its user and with its view of files and network. `output` is only the end. */
  exec?(argv: string[], signal: AbortSignal): Promise<{ code: number; output: string }>;
  /** Asks it to end. This may return before it has, and must return once `signal` aborts. */
  interrupt(signalName: string, budgetMs: number, signal: AbortSignal): Promise<void>;
  /** Whether anything of it still runs, such as the child of a launcher that has ended. */
  lingers(): Promise<boolean>;
  /** Kills all that is left of it and forgets the run, but keeps the server's data. Safe to repeat. */
  finish(): Promise<void>;
  measure(): Usage;
  /** Lets go of it and leaves it as it is, for a later agent. */
  release(): void;
}

export interface OwnFolders {
  folders: Record<string, string>;
  /** The names of those that it should have, and that do not exist. */
  absent: string[];
  /** Data that the server writes and that is neither in those nor in its working folder. One on the host ends in " at PATH". */
  omitted: string[];
}

/** One way to run servers. `L` is its own kind of launch. */
export interface Runner<L extends Launch = Launch> {
  probe(): Promise<Check[]>;
  /** On failure, nothing of it is left running. After an abort, `adopt` finds whatever is. */
  start(id: string, launch: L, signal: AbortSignal): Promise<Run>;
  /** The run that an earlier agent left and did not finish, also if it has ended since. `startedAt` is as recorded. */
  adopt(id: string, launch: L, signal: AbortSignal, startedAt: number): Promise<Run | undefined>;
  /**
   * The host folders of data that only the runner knows of, by a name that is the same on any machine. With `make`,
   * those that do not exist yet are made. Its settings are then read from `make.copies`, where those stand for a folder.
   */
  ownFolders?(launch: L, signal: AbortSignal, make?: Pick<Sealed, "copies">): Promise<OwnFolders>;
  /** Kills whatever an earlier agent left running under `id`, which is no instance's. */
  discard?(id: string): Promise<void>;
  /** For an instance that is destroyed: removes what its ended runs have left with another manager. Safe to repeat. */
  clearAway?(launch: L, signal: AbortSignal): Promise<void>;
}
