// What one run of SteamCMD came to. Its exit code alone says little.
import type { ErrorCode } from "../../wire/errors.js";

export interface Failure {
  code: ErrorCode;
  /** The cause and the way out. */
  why: string;
  remedy?: "rerun" | "retry" | "validate" | "forget-manifest";
}

export interface Heard {
  success?: string;
  state?: string;
  reason?: string;
  lacksLibrary?: boolean;
  /** The line that told of a failure. */
  complaint?: string;
  last?: string;
}

const DISK_FULL: Failure = { code: "capacity_unavailable", why: "the disk is full; free some space" };
const UNFINISHED: Failure = {
  code: "internal_error",
  why: "the download did not finish; check the host's connection to Steam and try again",
  remedy: "retry",
};
const UNWRITABLE: Failure = {
  code: "forbidden",
  why: "files could not be written; check the free space, and that the instance's user may write to its root and home",
};
const DAMAGED: Failure = {
  code: "internal_error",
  why: "files are missing or corrupt; check the disk, and try again",
  remedy: "validate",
};
const SELF_UPDATE: Failure = {
  code: "internal_error",
  why: "SteamCMD keeps updating itself; check that the instance's user may write to its folder, or reinstall it",
  remedy: "rerun",
};
const CANNOT_RUN: Failure = {
  code: "missing_dependency",
  why: "SteamCMD could not be run; install its 32-bit libraries (lib32gcc-s1 on Debian), and check that the instance's user may run it",
};

const states: Record<string, Failure> = {
  "0x6": {
    code: "internal_error",
    why: "Steam still takes the app to need an update; delete the root's steamapps folder and try again",
    remedy: "forget-manifest",
  },
  "0x202": DISK_FULL,
  "0x212": DISK_FULL,
  "0x402": UNFINISHED,
  "0x602": UNFINISHED,
  "0x606": { ...UNWRITABLE, remedy: "retry" },
  "0x626": DAMAGED,
  "0x6a6": DAMAGED,
};

const reasons = new Map<string, Failure>([
  [
    "no subscription",
    {
      code: "forbidden",
      why: "Steam does not give this app to an anonymous login; check that the app id is the dedicated server's",
    },
  ],
  [
    "missing configuration",
    {
      code: "not_found",
      why: "Steam had no build of this app to offer; check the app id, platform and branch, and try again",
    },
  ],
  ["invalid platform", { code: "unsupported", why: "the app has no build for this platform; set the other platform" }],
  ["disk write failure", UNWRITABLE],
]);

const exits: Record<number, Failure> = {
  0: { code: "internal_error", why: "SteamCMD ended without reporting success; read its output, and try again" },
  1: { code: "timeout", why: "Steam did not describe the app in time; check the host's connection and try again" },
  5: {
    code: "capacity_unavailable",
    why: "Steam refused the login, or is limiting this address; check the host's connection, and try again in some minutes",
  },
  7: SELF_UPDATE,
  8: { code: "internal_error", why: "the installation failed; check the app id, the branch and its password" },
  42: SELF_UPDATE,
  126: CANNOT_RUN,
  127: CANNOT_RUN,
};

const UNKNOWN: Failure = { code: "internal_error", why: "SteamCMD failed; read its output, and try again" };

/** Notes what a line says of the app. */
export function hear(heard: Heard, appId: number, line: string): void {
  heard.last = line;
  // Output without a terminal is cut anywhere, so these need not begin a line.
  const success = /Success! App '(\d+)' (?:fully installed|already up to date)\./.exec(line);
  const state = /Error! App '(\d+)' state is 0x([0-9a-f]{1,8}) after update job/i.exec(line);
  const reason = /Error! Failed to install app '(\d+)' \(([^)]*)\)/i.exec(line);
  if (success?.[1] === `${appId}`) heard.success = success[0];
  if (state?.[1] === `${appId}`) Object.assign(heard, { state: `0x${state[2]?.toLowerCase()}`, complaint: line });
  if (reason?.[1] === `${appId}`) Object.assign(heard, { reason: reason[2], complaint: line });
  if (line.includes("error while loading shared libraries")) heard.lacksLibrary = true;
}

/** The success line, or what went wrong. */
export function verdictOf(heard: Heard, exitCode: number): string | Failure {
  if (heard.success && exitCode === 0) return heard.success;
  return (
    reasons.get(heard.reason?.toLowerCase() ?? "") ??
    states[heard.state ?? ""] ??
    (heard.lacksLibrary ? CANNOT_RUN : exits[exitCode]) ??
    UNKNOWN
  );
}
