import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { SteamSettings } from "../core/instances/spec.js";
import { findProgram } from "../linux/packages.js";
import { abortError, abortingAt } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { checkSettings, type SteamUser, withArguments } from "./steam/commands.js";
import { hide } from "./steam/lines.js";
import { removeManifest, runSteamCmd } from "./steam/run.js";
import { type Heard, hear, verdictOf } from "./steam/verdict.js";

/** Enough for the largest game on a slow line. */
const UPDATE_MS = 6 * 3_600_000;
const RETRY_PAUSE_MS = 250;
/** How often each remedy is tried in one update. */
const TRIES = { rerun: 3, retry: 5, validate: 2, "forget-manifest": 1 } as const;

interface Update {
  program: string;
  root: string;
  steam: SteamSettings;
  user?: SteamUser | undefined;
  line(text: string): void;
  signal: AbortSignal;
}

/** Installs or updates a server, and resolves with SteamCMD's own line of success. */
export async function steamUpdate(update: Update): Promise<string> {
  checkSettings(update.root, update.steam);
  const program = findProgram(update.program);
  if (!program) {
    throw new HostlerError(
      "missing_dependency",
      `SteamCMD ("${update.program}") is not installed, or not executable; install it from Valve or your distribution's non-free packages, or configure its path`,
    );
  }
  const deadline = { ms: UPDATE_MS, waitingFor: "SteamCMD to finish", signal: update.signal };
  return abortingAt(deadline, (signal) =>
    persist({ ...update, program: resolve(program), signal }).catch((error: unknown) => {
      throw signal.aborted ? abortError(signal) : HostlerError.from(error);
    }),
  );
}

async function persist(update: Update): Promise<string> {
  const { program, root, signal } = update;
  const { appId, branchPassword: secret } = update.steam;
  const left: Record<keyof typeof TRIES, number> = { ...TRIES };
  for (let steam = update.steam; ; ) {
    signal.throwIfAborted();
    const heard: Heard = {};
    const line = (text: string): void => {
      // Judged before hiding, since a short password may well occur in the line of success.
      hear(heard, appId, text);
      update.line(hide(text, secret));
    };
    const exitCode = await withArguments({ ...update, steam }, (args) =>
      runSteamCmd([program, ...args], update, { line, secret }),
    );
    const verdict = verdictOf(heard, exitCode);
    if (typeof verdict === "string") return verdict;
    const { code, why, remedy } = verdict;
    if (!remedy || left[remedy]-- === 0) {
      const said = hide(heard.complaint ?? heard.last ?? "nothing", secret);
      const message = `could not update Steam app ${appId}: ${why} (exit code ${exitCode}; it said: ${said})`;
      throw new HostlerError(code, message, { details: { exitCode: `${exitCode}` } });
    }
    if (remedy === "forget-manifest") await removeManifest(root, appId, update);
    if (remedy === "validate") steam = { ...steam, validate: true };
    if (remedy === "retry") await sleep(RETRY_PAUSE_MS, undefined, { signal });
    update.line(`hostler: running SteamCMD again${remedy === "forget-manifest" ? ", without its stale manifest" : ""}`);
  }
}
