import type { ExitCause } from "../../wire/commands.js";
import type { Abortable } from "./common.js";

/** A string is run by `/bin/sh -c`. An array is a program and its arguments, which no shell sees. */
export type CommandLine = string | readonly string[];

export interface CommandOptions extends Abortable {
  env?: Record<string, string>;
  cwd?: string;
  /** A name or a uid, with an optional `:group`. */
  user?: string;
  /** Kills the command and all that it started. The result then has the cause `timeout`. */
  timeoutMs?: number;
  /** By the names of setrlimit(2), such as `nofile`. One number sets both the soft and the hard limit. */
  rlimits?: Record<string, number | { soft: number; hard: number }>;
}

export interface ExecOptions extends CommandOptions {
  stdin?: string | Uint8Array;
}

export interface SpawnOptions extends CommandOptions {
  /** Keeps standard input open for `write`. */
  stdin?: boolean;
  /** Runs it on a terminal, where all output is `stdout`. */
  terminal?: boolean | { rows: number; cols: number };
  /** A name to attach by. Generated if not given. */
  tag?: string;
  /** Lets it run on when this reader goes away. */
  detachable?: boolean;
}

export interface Exit {
  /** As a shell gives it: 128 + n after signal n. */
  exitCode: number;
  signal?: string;
  /** The limit that ended it, if one did. */
  cause?: ExitCause;
}

export interface ExecResult extends Exit {
  readonly stdout: string;
  readonly stderr: string;
  stdoutBytes: Uint8Array;
  stderrBytes: Uint8Array;
}

export interface Output {
  stream: "stdout" | "stderr";
  data: Uint8Array;
  /** Bytes lost just before these, because another reader was faster by more than the replay buffer. */
  skipped: number;
}

export interface ProcessInfo {
  pid: number;
  tag: string;
  cmd: string;
  args: string[];
  terminal: boolean;
  running: boolean;
}
