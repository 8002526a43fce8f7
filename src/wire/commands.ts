// Commands as the core, the doors and the SDK all speak of them.
import { constants } from "node:os";
import { HostlerError } from "./errors.js";

/** The limit that ended a command. */
export type ExitCause = "timeout" | "out_of_memory" | "process_limit" | "disk_full";

export const exitCauseText: Record<ExitCause, string> = {
  timeout: "the command ran past its timeout and was killed",
  out_of_memory: "the sandbox ran out of memory and the kernel killed a process; give it more memory",
  process_limit: "the sandbox reached its process limit; start fewer processes or raise the limit",
  disk_full:
    "the sandbox's disk is full, or the host's nearly is; remove files, give it a larger disk, or free space on the host",
};

/** The tag of the command that a sandbox was made to run. */
export const MAIN_TAG = "main";
/** Names that command's tag where the usual one is taken, by a process that came with a template's memory. */
export const MAIN_LABEL = "hostler.main";

export function mainTagOf(labels: Record<string, string>): string {
  return labels[MAIN_LABEL] ?? MAIN_TAG;
}

/** Marks the error for a user that the sandbox does not have. */
export const UNKNOWN_USER = { details: { unknown_user: "true" } };

/** Reads `NAME=VALUE` strings. */
export function variablesIn(assignments: readonly string[]): Record<string, string> {
  return Object.fromEntries(assignments.map((each) => each.split(/=(.*)/s, 2)));
}

export function signalNumber(name: string): number {
  const number = constants.signals[name as NodeJS.Signals];
  if (number) return number;
  throw new HostlerError("invalid_request", `"${name}" is not a signal; use a name such as SIGTERM or SIGKILL`);
}

export function signalName(number: number): string {
  return Object.entries(constants.signals).find(([, value]) => value === number)?.[0] ?? `SIG${number}`;
}
