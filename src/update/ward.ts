import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { locate } from "../linux/tool.js";
import { abortingAt, until, within } from "../wire/deadline.js";
import { messageOf } from "../wire/errors.js";
import type { Trial } from "./slots.js";
import { WARDEN_VARIABLE } from "./wardship.js";

const FIRST_PROBES_EVERY_MS = 50;
const PROBE_EVERY_MS = 250;
const KILL_MS = 60_000;
const RELOAD_MS = 60_000;

/** Asks whoever serves the home's socket. */
export type Ask = (signal: AbortSignal) => Promise<{ pid: number; version: string }>;

/** One run of an agent, as the warden's child. */
export class Ward {
  /** With its exit code, as a shell would give it. */
  readonly ended: Promise<number>;
  readonly #child: ChildProcess;

  constructor(launcher: string, args: readonly string[]) {
    const argv = ["--pdeathsig=KILL", "--", process.execPath, ...process.execArgv, launcher, ...args];
    const env = { ...process.env, [WARDEN_VARIABLE]: `${process.pid}` };
    this.#child = spawn(locate("setpriv", "run the agent under its warden"), argv, { env, stdio: "inherit" });
    this.ended = once(this.#child, "exit").then(
      ([code, signal]) => code ?? 128 + constants.signals[signal as NodeJS.Signals],
    );
  }

  signal(name: NodeJS.Signals): void {
    this.#child.kill(name);
  }

  /** SIGHUP would kill an agent that is still loading, so it waits until that answers. */
  async reload(ask: Ask): Promise<void> {
    const isUp = async (signal: AbortSignal): Promise<boolean> => {
      if (this.#child.exitCode !== null || this.#child.signalCode) return true;
      return (await ask(signal).catch(() => undefined))?.pid === this.#child.pid;
    };
    const deadline = { ms: RELOAD_MS, waitingFor: "the agent to answer" };
    await abortingAt(deadline, (signal) => until({ ...deadline, signal }, () => isUp(signal))).catch(() => {});
    this.signal("SIGHUP");
  }

  async kill(): Promise<void> {
    this.signal("SIGKILL");
    await within({ ms: KILL_MS, waitingFor: "the killed agent to end" }, this.ended);
  }

  /** Resolves with nothing after a clean health window, and otherwise with what went wrong. */
  async examine(trial: Trial, ask: Ask): Promise<string | undefined> {
    const over = new AbortController();
    const death = this.ended.then((code) => {
      const { signalCode } = this.#child;
      return signalCode ? `it was killed by ${signalCode}` : `it exited with code ${code}`;
    });
    return Promise.race([death, this.#watch(trial, ask, over.signal).catch(messageOf)]).finally(() => over.abort());
  }

  async #watch(trial: Trial, ask: Ask, signal: AbortSignal): Promise<string | undefined> {
    const { healthTimeoutMs: ms, healthWindowMs } = trial;
    const deadline = { ms, waitingFor: "it to answer on its socket", signal };
    const attempt = async (bounded: AbortSignal): Promise<string | undefined> => {
      const answer = await ask(bounded).catch(() => undefined);
      if (answer && answer.pid === this.#child.pid) return answer.version;
      await sleep(FIRST_PROBES_EVERY_MS);
      return undefined;
    };
    let end: number | undefined;
    for (;;) {
      const version = await abortingAt(deadline, (bounded) =>
        until({ ...deadline, signal: bounded }, () => attempt(bounded)),
      );
      if (version !== trial.version) return `it says that it is version ${version}`;
      end ??= performance.now() + healthWindowMs;
      if (performance.now() >= end) return undefined;
      await sleep(PROBE_EVERY_MS, undefined, { signal });
    }
  }
}
