import { rm } from "node:fs/promises";
import { join } from "node:path";
import { HostlerError } from "../../wire/errors.js";
import { AGENT, type Caller } from "../gate.js";
import { startAfresh, stop } from "./commands.js";
import { GuestRunner } from "./guest-runner.js";
import { Instance, type InstanceListener, type InstanceParts } from "./instance.js";
import { applySleepPolicy } from "./ports.js";
import { InstanceRounds } from "./rounds.js";
import type { Runner } from "./runner.js";
import type { InstanceSpec } from "./spec.js";
import { cancelRestart, change, converge, letGo, wakeUp } from "./supervise.js";

const ROUND_MS = 1000;

export type InstancesOptions = Pick<InstanceParts, "directory" | "doorways" | "games" | "openJail"> & {
  runners: { process: Runner; compose: Runner };
};

export interface Reloaded {
  added: string[];
  changed: string[];
  /** Those of the changed ones that were running, and had to be started again. */
  restarted: string[];
  /** They are left as they are. */
  undeclared: string[];
}

/** Stored values have been through JSON, which drops what is undefined. */
function isSame(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

/** The long-lived servers of this host. */
export class Instances {
  readonly #all = new Map<string, Instance>();
  readonly #parts: InstanceParts;
  readonly #guests: GuestRunner;
  #timer: NodeJS.Timeout | undefined;

  constructor(core: InstanceParts["core"], options: InstancesOptions) {
    this.#guests = new GuestRunner(core);
    const runners = { ...options.runners, container: this.#guests, vm: this.#guests };
    this.#parts = { ...options, core, runners, table: core.store.table("instances"), listeners: new Set() };
    for (const record of this.#parts.table.all()) this.#all.set(record.spec.id, new Instance(this.#parts, record));
  }

  /** Everything is queued before this returns its promise, which resolves when every instance is as it should be. */
  async open(specs: InstanceSpec[]): Promise<void> {
    this.#noteUndeclared(specs);
    for (const spec of specs) {
      const instance = this.find(spec.id) ?? this.#add(spec);
      const sleepsOn = instance.record.desired === "asleep" && spec.state === "running";
      instance.update({ spec, declared: true, ...(spec.state && !sleepsOn && { desired: spec.state }) });
    }
    for (const instance of this.all().filter(({ record }) => record.updating)) {
      instance.update({
        desired: "stopped",
        detail: "an update was cut short, and its files may be half written; run it again",
      });
    }
    const rounds = new InstanceRounds();
    this.#parts.core.otherSleepers = () => this.all().flatMap((instance) => rounds.sleeperOf(instance) ?? []);
    this.#timer = setInterval(() => {
      for (const instance of this.#all.values()) rounds.visit(instance, Date.now());
    }, ROUND_MS);
    const withPorts = this.all().filter(({ record }) => record.launched || record.desired === "asleep");
    const adoptions = this.all().map((instance) =>
      change(instance, AGENT, "supervise", async (signal) => {
        await converge(instance, signal);
        await this.#bringUpToDate(instance, signal);
      }),
    );
    await Promise.allSettled([this.#parts.doorways.keepOnly(withPorts.map(({ id }) => id)), ...adoptions]);
  }

  all(): Instance[] {
    return [...this.#all.values()];
  }

  find(id: string): Instance | undefined {
    return this.#all.get(id);
  }

  get(id: string): Instance {
    const instance = this.find(id);
    if (instance) return instance;
    throw new HostlerError(
      "not_found",
      `there is no instance ${JSON.stringify(id.slice(0, 80))}; declare it in hostler.toml`,
    );
  }

  /** Returns the way to stop. */
  listen(listener: InstanceListener): () => void {
    this.#parts.listeners.add(listener);
    return () => this.#parts.listeners.delete(listener);
  }

  /** An instance whose entry is as it was is not touched. Restarts go on after this has returned. */
  reload(specs: InstanceSpec[]): Reloaded {
    const result: Reloaded = { added: [], changed: [], restarted: [], undeclared: this.#noteUndeclared(specs) };
    for (const spec of specs) {
      const known = this.find(spec.id);
      if (known?.record.declared && isSame(known.spec, spec) && !this.#isOutdated(known)) continue;
      const instance = this.declare(spec);
      (known ? result.changed : result.added).push(spec.id);
      if (spec.state) instance.update({ desired: spec.state });
      if (this.#isOutdated(instance)) result.restarted.push(spec.id);
      change(instance, AGENT, "supervise", async (signal) => {
        await converge(instance, signal);
        await this.#bringUpToDate(instance, signal);
      }).catch(() => {});
    }
    return result;
  }

  /** Takes one entry as it is now, and acts on nothing. */
  declare(spec: InstanceSpec): Instance {
    const instance = this.find(spec.id) ?? this.#add(spec);
    if (instance.record.declared && isSame(instance.spec, spec)) return instance;
    instance.rcon?.close();
    instance.rcon = undefined;
    instance.update({ spec, declared: true });
    return instance;
  }

  /** Stops and forgets one that is no longer declared. Its root and its volumes stay. */
  async remove(id: string, caller: Caller): Promise<void> {
    const { core, table, directory } = this.#parts;
    const instance = this.get(id);
    core.gate.requireOwner(caller, "removing an instance");
    if (instance.record.declared) {
      throw new HostlerError(
        "conflict",
        `"${id}" is an instance; take it out of hostler.toml and run "hostler reload" first`,
      );
    }
    if (instance.spec.launch || instance.record.launched) await stop(instance, caller);
    await change(instance, caller, "update", async () => {
      if (instance.record.declared || instance.current) throw new HostlerError("conflict", `"${id}" is in use again`);
      await this.#guests.discard(id);
      clearTimeout(instance.retry);
      instance.console.close();
      table.delete(id);
      this.#all.delete(id);
      await rm(join(directory, id), { recursive: true, force: true });
    });
  }

  /** Every server goes on running. */
  close(): void {
    clearInterval(this.#timer);
    for (const instance of this.#all.values()) {
      cancelRestart(instance);
      clearTimeout(instance.retry);
      letGo(instance);
      instance.doorway?.release();
    }
  }

  #add(spec: InstanceSpec): Instance {
    const record = { spec, declared: true, createdAt: Date.now(), startedAt: 0, detail: "", restarts: 0 };
    const instance = new Instance(this.#parts, { ...record, desired: "stopped", state: "stopped" });
    instance.update({});
    this.#all.set(spec.id, instance);
    return instance;
  }

  #noteUndeclared(specs: InstanceSpec[]): string[] {
    const gone = this.all().filter(({ id }) => !specs.some((spec) => spec.id === id));
    for (const instance of gone) if (instance.record.declared) instance.update({ declared: false });
    return gone.map(({ id }) => id);
  }

  #isOutdated({ record: { launched, spec, desired } }: Instance): boolean {
    return (
      desired === "running" && launched !== undefined && spec.launch !== undefined && !isSame(launched, spec.launch)
    );
  }

  async #bringUpToDate(instance: Instance, signal: AbortSignal): Promise<void> {
    if (this.#isOutdated(instance)) await startAfresh(instance, signal);
    await applySleepPolicy(instance);
    if (instance.spec.sleepAfterSec === 0) void wakeUp(instance);
  }
}
