import { existsSync } from "node:fs";
import { join } from "node:path";
import type { FileTree } from "../file-tree.js";
import type { Core } from "../parts.js";
import { isResting, Load } from "../sleep-policy.js";
import type { Table } from "../store.js";
import { Console } from "./console.js";
import type { Doorway, Doorways } from "./doorway.js";
import type { Games, RconClient } from "./games.js";
import type { Run, Runner } from "./runner.js";
import type { InstanceSpec, Launch } from "./spec.js";

export type RunState = "stopped" | "starting" | "running" | "stopping" | "crashed" | "asleep";
export type InstanceState = RunState | "paused" | "configured" | "missing_root";

export interface InstanceRecord {
  spec: InstanceSpec;
  /** False once it has gone from the configuration. It is then left as it is, until its owner removes it. */
  declared: boolean;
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
}

export interface InstanceListener {
  changed?(instance: Instance): void;
  printed?(instance: Instance, lines: string[]): void;
  steamSaid?(instance: Instance, line: string): void;
}

/** What instances work with. */
export interface InstanceParts {
  core: Core;
  table: Table<InstanceRecord>;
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
  /** A stop that later ones can join. */
  stopping: Promise<void> | undefined;

  constructor(
    readonly parts: InstanceParts,
    public record: InstanceRecord,
  ) {
    this.console = new Console(join(parts.directory, this.id), (lines) => {
      for (const listener of parts.listeners) listener.printed?.(this, lines);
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
    const before = this.record;
    this.record = { ...before, ...changes };
    try {
      this.parts.table.put(this.id, this.record);
    } catch (err) {
      // A full disk is when servers most need to be stopped. The next write that works makes up for this one.
      this.parts.core.log.error({ subject: this.id, err }, "could not store an instance's state");
    }
    if (this.record.state === before.state) return;
    for (const listener of this.parts.listeners) listener.changed?.(this);
    this.parts.core.events.publish(`instance.${this.record.state}`, this.id, this.record.detail);
  }
}
