// The home's `update` folder. It is all that a warden and the agents of later releases share, so it may only be added to.
import { existsSync, readdirSync, readFileSync, readlinkSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { rm } from "node:fs/promises";
import { basename, join } from "node:path";
import { RecordFile, syncPath } from "../linux/durable.js";
import { allProcesses } from "../linux/processes.js";
import { unless } from "../wire/errors.js";
import { randomId } from "../wire/names.js";

export const LAUNCHER = "dist/hostler.cjs";
const REMEMBERED_FAILURES = 32;

/** An update that has been neither committed nor rolled back. */
export interface Trial {
  id: string;
  phase: "staged" | "trying" | "reverting";
  version: string;
  slot: string;
  from: string;
  /** Absent for the installed package. */
  fromSlot?: string | undefined;
  /** The version of state.db that the old agent knows. */
  schema: number;
  healthWindowMs: number;
  healthTimeoutMs: number;
  /** Health windows that have begun and were cut short. */
  attempts: number;
  /** Why it is being rolled back. */
  reason?: string;
}

export interface Outcome extends Pick<Trial, "id" | "version" | "from"> {
  committed: boolean;
  detail: string;
  at: number;
}

/** The agent writes it to begin a trial. From then until the outcome, only the warden does. */
export interface Journal {
  trial?: Trial | undefined;
  last?: Outcome;
  /** Versions that were rolled back. */
  failed: string[];
}

export class Slots {
  readonly folder: string;
  readonly #journal: RecordFile<Journal>;

  constructor(readonly home: string) {
    this.folder = join(home, "update");
    this.#journal = new RecordFile(join(this.folder, "update.json"), 1);
  }

  read(): Journal {
    return this.#journal.read() ?? { failed: [] };
  }

  record(trial: Trial): void {
    this.#journal.write({ ...this.read(), trial }, true);
  }

  conclude({ id, version, from }: Trial, committed: boolean, detail: string): Outcome {
    const others = this.read().failed.filter((each) => each !== version);
    const last = { id, version, from, committed, detail, at: Date.now() };
    this.#journal.write({ last, failed: committed ? others : [...others, version].slice(-REMEMBERED_FAILURES) }, true);
    return last;
  }

  pathOf(slot: string): string {
    return join(this.folder, "slots", slot);
  }

  /** Undefined while the installed package is. */
  get current(): string | undefined {
    return unless(["ENOENT"], () => basename(readlinkSync(join(this.folder, "current"))));
  }

  async flipTo(slot: string | undefined): Promise<void> {
    const link = join(this.folder, "current");
    if (slot === undefined) rmSync(link, { force: true });
    else {
      rmSync(`${link}.new`, { force: true });
      symlinkSync(join("slots", slot), `${link}.new`);
      renameSync(`${link}.new`, link);
    }
    await syncPath(this.folder);
  }

  /** Removes the slots that are not current, but for those that a process such as a router was started from. */
  async prune(): Promise<void> {
    const { current } = this;
    const idle = existsSync(this.pathOf("")) ? readdirSync(this.pathOf("")).filter((slot) => slot !== current) : [];
    if (idle.length === 0) return;
    const commands = allProcesses().map(({ pid }) =>
      unless(["ENOENT", "ESRCH", "EACCES", "EPERM"], () => readFileSync(`/proc/${pid}/cmdline`, "utf8")),
    );
    for (const slot of idle) {
      if (!commands.some((command) => command?.includes(`/slots/${slot}/`)))
        await rm(this.pathOf(slot), { recursive: true, force: true });
    }
  }
}

/** No name is used twice, so no file changes under a process. */
export function newSlot(version: string): string {
  return `${version}_${randomId()}`;
}

export function versionOf(slot: string): string {
  return slot.split("_")[0] ?? "";
}
