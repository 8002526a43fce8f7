// The health gate. It is the installed package's code, which no update replaces, and it runs the agent as its child.
//
//   staged ─ copy the state ─▶ trying ─ flip, run, watch ─▶ committed
//                                └─▶ reverting ─ put the state back, flip back ─▶ rolled back
//
// Each phase is on the disk before its effects, and each effect is safe to repeat.
import { closeSync, existsSync, realpathSync } from "node:fs";
import { constants } from "node:os";
import { join } from "node:path";
import { findCgroupBase } from "../linux/cgroup-layout.js";
import { tryLock } from "../linux/descriptors.js";
import { makeFoldersSync } from "../linux/folders.js";
import { refuseOthersHome } from "../linux/home.js";
import { JOURNAL_PRIORITIES, logsToJournal } from "../linux/journald.js";
import { VERSION } from "../wire/build-info.js";
import { until } from "../wire/deadline.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { Fallback } from "./fallback.js";
import { LAUNCHER, Slots, type Trial, versionOf } from "./slots.js";
import { isNewer } from "./version.js";
import { type Ask, Ward } from "./ward.js";

/** A release that takes the warden or the machine down with it never fails a probe. */
const MOST_ATTEMPTS = 3;
const HANDOVER_MS = 20_000;

export interface WardenOptions {
  home: string;
  /** The installed package's launcher. */
  installed: string;
  /** For the launcher, whichever it is. */
  args: readonly string[];
  onDemand: boolean;
  ask: Ask;
}

/** Resolves with the code to exit with. */
export async function runWarden(options: WardenOptions): Promise<number> {
  refuseOthersHome(options.home);
  makeFoldersSync(join(options.home, "update"), 0o700);
  const slots = new Slots(realpathSync(options.home));
  const lock = await takeLock(slots, options);
  if (lock === undefined) return 0;
  // While we are alone in our cgroup, so that workloads go beneath it as they do without a warden.
  findCgroupBase();
  return new Warden(slots, options).run().finally(() => closeSync(lock));
}

/** Undefined if another warden's agent serves this home and we were only started in case none did. */
async function takeLock({ home, folder }: Slots, { ask, onDemand }: WardenOptions): Promise<number | undefined> {
  const outcome = await until(
    { ms: HANDOVER_MS, waitingFor: `another warden of ${home} to leave`, code: "conflict" },
    async () =>
      tryLock(join(folder, "warden.lock")) ?? (await ask(AbortSignal.timeout(HANDOVER_MS)).catch(() => undefined)),
  );
  if (typeof outcome === "number") return outcome;
  if (onDemand) return undefined;
  const holder = `an agent (pid ${outcome.pid}) is already running for ${home}`;
  throw new HostlerError("conflict", `${holder}; stop it with "hostler shutdown", or set another HOSTLER_HOME`);
}

class Warden {
  readonly #fallback: Fallback;
  #ward: Ward | undefined;
  #stoppedBy: NodeJS.Signals | undefined;

  constructor(
    private readonly slots: Slots,
    private readonly options: WardenOptions,
  ) {
    this.#fallback = new Fallback(slots);
    process.on("SIGHUP", () => void this.#ward?.reload(options.ask));
    for (const name of ["SIGTERM", "SIGINT"] as const) {
      process.on(name, () => {
        this.#stoppedBy = name;
        this.#ward?.signal(name);
      });
    }
  }

  async run(): Promise<number> {
    while (!this.#stoppedBy) {
      const { trial } = this.slots.read();
      let code: number | undefined;
      if (!trial) code = await this.#serve(await this.#startGood());
      else if (trial.phase === "staged") await this.#prepare(trial);
      else if (trial.phase === "trying") code = await this.#try(trial);
      else await this.#revert(trial);
      if (code !== undefined) return code;
    }
    return 0;
  }

  async #startGood(): Promise<Ward> {
    const { slots } = this;
    const slot = slots.current;
    if (slot && !(isNewer(versionOf(slot), VERSION) && existsSync(join(slots.pathOf(slot), LAUNCHER)))) {
      say("info", "the installed package takes over", { version: VERSION, slot });
      await slots.flipTo(undefined);
    }
    this.#fallback.discard();
    return this.#start();
  }

  #start(): Ward {
    const { installed, args } = this.options;
    const slot = this.slots.current;
    this.#ward = new Ward(slot ? join(this.slots.pathOf(slot), LAUNCHER) : installed, args);
    if (this.#stoppedBy) this.#ward.signal(this.#stoppedBy);
    return this.#ward;
  }

  /** Resolves with its exit code, or with nothing if it has left an update for us. */
  async #serve(ward: Ward): Promise<number | undefined> {
    const code = await ward.ended;
    if (this.#stoppedBy) return code === 128 + constants.signals[this.#stoppedBy] ? 0 : code;
    return this.slots.read().trial ? undefined : code;
  }

  #prepare(trial: Trial): Promise<void> {
    return this.#withoutAgent(async () => {
      try {
        await this.#fallback.take();
      } catch (error) {
        this.#fallback.discard();
        return this.#conclude(trial, false, `it was not started, as state.db could not be copied: ${messageOf(error)}`);
      }
      this.slots.record({ ...trial, phase: "trying" });
    });
  }

  async #try(trial: Trial): Promise<number | undefined> {
    const fail = (reason: string): undefined => void this.slots.record({ ...trial, phase: "reverting", reason });
    if (trial.attempts >= MOST_ATTEMPTS) return fail(`its health window was cut short ${trial.attempts} times`);
    this.#fallback.forget("stopped");
    this.slots.record({ ...trial, attempts: trial.attempts + 1 });
    await this.slots.flipTo(trial.slot);
    say("info", "trying an update", { version: trial.version });
    const ward = this.#start();
    const problem = await ward.examine(trial, this.options.ask);
    if (problem === undefined) {
      this.#conclude(trial, true, "");
      this.#fallback.discard();
      return this.#serve(ward);
    }
    // One that is stopping as it was told to is silent too, and may be waiting for its servers to save.
    if (this.#stoppedBy && this.#fallback.has("stopped")) await ward.ended;
    await ward.kill();
    if (!this.#stoppedBy && !((await ward.ended) === 0 && this.#fallback.has("stopped"))) return fail(problem);
    // A stop that somebody asked for says nothing of the release. Its window begins again at the next start.
    this.slots.record(trial);
    return 0;
  }

  #revert(trial: Trial): Promise<void> {
    return this.#withoutAgent(async () => {
      const restored = await this.#fallback.restore(trial.schema);
      await this.slots.flipTo(trial.fromSlot);
      const state = restored ? "the state is as it was before" : "what was done meanwhile is kept";
      this.#conclude(trial, false, `${trial.reason}; ${state}`);
    });
  }

  #conclude(trial: Trial, committed: boolean, detail: string): void {
    const { version, from } = this.slots.conclude(trial, committed, detail);
    if (committed) say("info", "update committed", { version, from });
    else say("warn", "update rolled back", { version, from, reason: detail });
  }

  /** The agent of a warden that was killed may still be on its way out. */
  async #withoutAgent(work: () => Promise<void>): Promise<void> {
    const deadline = { ms: HANDOVER_MS, waitingFor: "the last agent to leave" };
    const lock = await until(deadline, () => tryLock(join(this.slots.home, "agent.lock")));
    await work().finally(() => closeSync(lock));
  }
}

/** A line like the agent's own. */
function say(level: string, msg: string, fields: object): void {
  const priority = logsToJournal(process.env) ? JOURNAL_PRIORITIES[level] : "";
  console.error(priority + JSON.stringify({ level, time: new Date().toISOString(), ...fields, msg }));
}
