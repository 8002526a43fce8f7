import { openSync, readFileSync, statfsSync } from "node:fs";
import { keyedNumber, reread } from "../../linux/descriptors.js";
import { allProcesses, killSession } from "../../linux/processes.js";
import type { ExitStatus } from "../../linux/spawn.js";
import type { ExitCause } from "../../wire/commands.js";
import { unless } from "../../wire/errors.js";
import type { GuestBoot } from "../../wire/guest-boot.js";
import { MiB } from "../../wire/limits.js";

const SIGKILL = 9;

/** How often the kernel has enforced each limit so far. */
export interface Tally {
  oomKills: number;
  refusedForks: number;
}

/** Watches the sandbox's limits, to say why a command failed and to keep the next one possible. */
export class Pressure {
  readonly #oomKills: () => number;
  readonly #refusedForks: () => number;
  /** What has been blamed on a command already. */
  readonly #blamed: Tally = { oomKills: 0, refusedForks: 0 };
  #relievedAt = 0;

  constructor(private readonly boot: GuestBoot) {
    this.#oomKills = counter(boot.memoryEvents, "oom_kill");
    this.#refusedForks = counter(boot.processLimits && `${boot.processLimits}/pids.events`, "max");
  }

  tally(): Tally {
    return { oomKills: this.#oomKills(), refusedForks: this.#refusedForks() };
  }

  /** The limit that a failed command ran into, given the tally at its start. */
  explain(before: Tally, { code, signal }: ExitStatus): ExitCause | undefined {
    if (code === 0) return undefined;
    const now = this.tally();
    const claim = (event: keyof Tally, certain: boolean): boolean => {
      if (now[event] <= (certain ? before[event] : Math.max(before[event], this.#blamed[event]))) return false;
      this.#blamed[event] = now[event];
      return true;
    };
    if (claim("oomKills", signal === SIGKILL || code === 128 + SIGKILL)) return "out_of_memory";
    if (claim("refusedForks", false)) return "process_limit";
    const disk = statfsSync("/");
    return disk.bavail * disk.bsize < MiB || (disk.files > 0 && disk.ffree === 0) ? "disk_full" : undefined;
  }

  /**
   * After forks were refused, kills what an ended command left behind if that holds half of the allowance.
   * Otherwise a fork bomb would lock out every later command, the one sent to kill it included.
   */
  relieve(isRunning: (session: number) => boolean): boolean {
    const refused = this.#refusedForks();
    if (refused === this.#relievedAt) return false;
    this.#relievedAt = refused;
    const allowance = Number(readFileSync(`${this.boot.processLimits}/pids.max`, "latin1"));
    const tasks = new Map<number, number>();
    for (const { session, threads } of allProcesses()) tasks.set(session, (tasks.get(session) ?? 0) + threads);
    const hog = [...tasks].find(([session, count]) => session > 1 && 2 * count >= allowance && !isRunning(session));
    if (hog) killSession(hog[0]);
    return hog !== undefined;
  }
}

function counter(path: string | undefined, key: string): () => number {
  const fd = path ? unless(["ENOENT"], () => openSync(path, "r")) : undefined;
  return () => (fd === undefined ? 0 : (keyedNumber(reread(fd), key) ?? 0));
}
