import { rmSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { makeFolders } from "../linux/folders.js";
import { runTool } from "../linux/tool.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { HostlerError } from "../wire/errors.js";

const OLDEST_MINOR = 14;

export interface Patience {
  /** For one small exchange with a target. */
  answerMs: number;
  /** For a restic that has stopped moving data. */
  stallMs: number;
}

/** What this machine gives to the tools that work on repositories. */
export class Workshop {
  constructor(
    readonly directory: string,
    private readonly ids: UserNamespace,
    readonly patience: Patience,
  ) {
    // An agent that was killed may have left an SSH key there.
    rmSync(join(directory, "scratch"), { recursive: true, force: true });
  }

  /** Lends a private folder, two levels beneath `directory`. */
  async withScratch<T>(work: (scratch: string) => Promise<T>): Promise<T> {
    await makeFolders(join(this.directory, "scratch"), 0o700);
    const scratch = await mkdtemp(join(this.directory, "scratch/"));
    try {
      return await work(scratch);
    } finally {
      await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
    }
  }

  /** `argv`, wrapped to die with us. Entering a namespace would undo that, so it comes first. */
  async command(argv: string[], asGuest = false): Promise<string[]> {
    const mortal = ["setpriv", "--pdeathsig", "KILL", "--", ...argv];
    return asGuest && !this.ids.privileged ? this.ids.command(mortal) : mortal;
  }

  /** Whether restic is of `0.minor` or later. It is asked each time, since it may be upgraded while we run. */
  async hasRestic(minor: number, signal: AbortSignal): Promise<boolean> {
    const said = await runTool(["restic", "version"], { purpose: "keep backups", cleanEnvironment: true, signal });
    const [version = said.trim(), major, found] = /restic (\d+)\.(\d+)\S*/.exec(said) ?? [];
    const isAtLeast = (wanted: number): boolean => Number(major) > 0 || Number(found) >= wanted;
    if (isAtLeast(OLDEST_MINOR)) return isAtLeast(minor);
    throw new HostlerError("unsupported", `${version} is too old for backups; install 0.${OLDEST_MINOR} or later`);
  }
}
