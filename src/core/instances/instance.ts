import { existsSync } from "node:fs";
import { join } from "node:path";
import type { JournalEntry } from "../changes.js";
import type { Progress } from "../data/progress.js";
import type { FileTree } from "../file-tree.js";
import type { Core } from "../parts.js";
import { isResting, Load } from "../sleep-policy.js";
import type { Table } from "../store.js";
import { Console } from "./console.js";
import type { Doorway, Doorways } from "./doorway.js";
import type { Games, RconClient } from "./games.js";
import type { Run, Runner } from "./runner.js";
import { type InstanceSpec, isGuest, isSame, type Launch } from "./spec.js";

export type RunState = "stopped" | "starting" | "running" | "stopping" | "crashed" | "asleep";
export type InstanceState = RunState | "paused" | "configured" | "missing_root";

/** Who declared it. `agent` is for what a restore made, which nobody has declared yet. */
export type Source = "config" | "apply" | "hub" | "agent";

/** What goes with an instance. Its machine always does, and its backups never. */
export interface Removal {
  volumes: boolean;
  folders: boolean;
}

export interface InstanceRecord {
  spec: InstanceSpec;
  source: Source;
  /** False once its source has dropped it. It is then left as it is, until its removal is confirmed. */
  declared: boolean;
  /** Tells it from every other instance that has had its id. Jobs name it. */
  incarnation: string;
  /** The same, but kept through a recovery on another host. Its backups carry it. */
  lineage: string;
  /** Made by the agent for a restore test. Nothing from outside can set this, or name such an instance. */
  scratch?: boolean | undefined;
  /** Set from its birth until its golden backup has been restored. */
  unprovisioned?: boolean | undefined;
  /** Set once its removal has been decided. */
  removal?: Removal | undefined;
  /** What a guest's machine was last started with, and proved itself with if its image was new. */
  deployed?: Launch | undefined;
  /** A launch whose image failed and was rolled back. For as long as that is what is declared, `deployed` runs. */
  rejected?: Launch | undefined;
  rejection?: string | undefined;
  /** Set if the hub chose its image without a signature. What that name stands for is then checked at each start. */
  unsignedImage?: boolean | undefined;
  /** The last signed job that overwrote its data. */
  restoredBy?: string | undefined;
  createdAt: number;
  /** What the last command, or the policy, wants. A later agent carries on towards it. */
  desired: "running" | "stopped" | "asleep";
  state: RunState;
  /** What its run was started with, from before that starts until all of it is gone. */
  launched?: Launch | undefined;
  startedAt: number;
  /** When its run was asked to end. Asking twice could cut a save short. */
  askedAt?: number | undefined;
  /** Set while its files are being replaced. */
  updating?: boolean | undefined;
  /** Of its last run. */
  exitCode?: number | undefined;
  detail: string;
  /** Restarts in a row after runs that did not last. */
  restarts: number;
  /** Whether the restart policy left it down after its last run. */
  gaveUp?: boolean | undefined;
}

export interface InstanceListener {
  changed?(instance: Instance): void;
  printed?(instance: Instance, lines: string[]): void;
  steamSaid?(instance: Instance, line: string): void;
}

/** What the supervisor asks of those who look after an instance's data. */
export interface Care {
  /** Why it cannot run now. */
  obstacle(instance: Instance): string | undefined;
  /** Does all that goes before and after a start. `run` is the start itself; `added` is not recorded as launched. */
  start(instance: Instance, signal: AbortSignal, run: StartRun): Promise<void>;
  /** Finishes or undoes the procedure that `instance.progress` tells of. */
  settle(instance: Instance, signal: AbortSignal): Promise<void>;
  erase(instance: Instance, removal: Removal, signal: AbortSignal): Promise<void>;
}

export type StartRun = (launch: Launch, added: Partial<Launch>) => Promise<void>;

/** What instances work with. */
export interface InstanceParts {
  core: Core;
  table: Table<InstanceRecord>;
  care: Care;
  /** Holds a folder for each instance. */
  directory: string;
  runners: Record<Launch["driver"], Runner>;
  doorways: Doorways;
  games: Games;
  openJail(root: string, options: { signal: AbortSignal }): FileTree;
  listeners: Set<InstanceListener>;
}

/** A run, and all that is done for it while it lasts. */
export interface Watched {
  run: Run;
  /** Aborts when it is let go of. */
  attention: AbortController;
  /** Resolves when its output has been read to the end. */
  recorded: Promise<void>;
}

export class Instance {
  readonly console: Console;
  readonly load = new Load();
  current: Watched | undefined;
  doorway: Doorway | undefined;
  rcon: RconClient | undefined;
  /** The wait before a restart. */
  backOff: NodeJS.Timeout | undefined;
  /** The wait after a step that failed. */
  retry: NodeJS.Timeout | undefined;
  /** Resolves when the last start has ended, well or badly. */
  launching: Promise<void> = Promise.resolve();
  /** Whether its driver has been asked for a run that we do not have in hand. */
  searched = false;
  /** Whether its files are being replaced. */
  maintaining = false;
  /** How many commands to back it up are queued or under way. */
  backingUp = 0;
  /** The id of the backup that a restore test is using, which must not expire meanwhile. */
  underTest: string | undefined;
  /** Set from its birth for a restore until that has begun. Its journal entry is then no trace of a crash. */
  isBeingBorn = false;
  /** A stop that later ones can join. */
  stopping: Promise<void> | undefined;
  /** Changes that were queued behind its removal must not bring it back, or touch its successor. */
  isGone = false;
  /** How far an unfinished procedure has come, as the journal has it. */
  progress: Progress;
  /** Resolves when the last change has ended, even if that was overtaken. */
  changing: Promise<unknown> = Promise.resolve();

  constructor(
    readonly parts: InstanceParts,
    public record: InstanceRecord,
  ) {
    this.progress = (this.#journal.get(this.subject)?.progress ?? {}) as Progress;
    this.console = new Console(join(parts.directory, this.id), (lines) => {
      if (!record.scratch) for (const listener of parts.listeners) listener.printed?.(this, lines);
    });
  }

  get id(): string {
    return this.record.spec.id;
  }

  get spec(): InstanceSpec {
    return this.record.spec;
  }

  /** Its queue's name. A container's or VM's own queue has the bare id. */
  get subject(): string {
    return `instance:${this.id}`;
  }

  /** What it is to run. */
  get wanted(): Launch | undefined {
    return this.rejection === undefined ? this.spec.launch : this.record.deployed;
  }

  /** What its data belongs with: the same, unless a new image is still to be tried. */
  get proven(): Launch | undefined {
    const [{ wanted }, { deployed }] = [this, this.record];
    return isGuest(deployed) && isGuest(wanted) && deployed.image !== wanted.image ? deployed : wanted;
  }

  /** Why it does not run what is declared, if it does not. */
  get rejection(): string | undefined {
    const { spec, rejected, rejection } = this.record;
    return rejected && isSame(rejected, spec.launch) ? rejection : undefined;
  }

  get isSettled(): boolean {
    return Object.values(this.progress).every((part) => part === undefined);
  }

  /** Journals a step. When this returns, that is on the disk. */
  note(changes: Progress): void {
    const { subject } = this;
    const progress = { ...this.progress, ...changes };
    if (Object.values(progress).every((part) => part === undefined)) this.#journal.delete(subject);
    else this.#journal.put(subject, { key: subject, operation: "supervise", subject, born: undefined, progress });
    this.progress = progress;
    this.parts.core.store.sync();
  }

  get #journal(): Table<JournalEntry> {
    return this.parts.core.store.table("journal");
  }

  get state(): InstanceState {
    const { state, spec, launched } = this.record;
    if (!spec.launch && !launched) return existsSync(spec.root) ? "configured" : "missing_root";
    const workload = this.parts.core.registry.find(this.id)?.record;
    if (state !== "running" || workload?.kind !== "instance") return state;
    return isResting(workload.status) ? "asleep" : workload.status === "paused" ? "paused" : state;
  }

  get uptimeSeconds(): number {
    return this.record.state === "running" ? Math.max(0, Math.floor((Date.now() - this.record.startedAt) / 1000)) : 0;
  }

  update(changes: Partial<InstanceRecord>): void {
    if (this.isGone) return;
    const before = this.record;
    this.record = { ...before, ...changes };
    try {
      this.parts.table.put(this.id, this.record);
    } catch (err) {
      // A full disk is when servers most need to be stopped. The next write that works makes up for this one.
      this.parts.core.log.error({ subject: this.id, err }, "could not store an instance's state");
    }
    if (this.record.state === before.state || this.record.scratch) return;
    for (const listener of this.parts.listeners) listener.changed?.(this);
    this.parts.core.events.publish(`instance.${this.record.state}`, this.id, this.record.detail);
  }
}
