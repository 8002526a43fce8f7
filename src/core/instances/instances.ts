import { rm } from "node:fs/promises";
import { join } from "node:path";
import { messageOf } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import type { Resource } from "../authority/policy.js";
import { AGENT } from "../authority/principal.js";
import { obtainImage } from "../operations/images.js";
import { noSuchInstance } from "../registry.js";
import { previousOf } from "../template.js";
import { noWayIn, startAfresh } from "./commands.js";
import {
  Instance,
  type InstanceListener,
  type InstanceParts,
  type InstanceRecord,
  type Removal,
  type Source,
} from "./instance.js";
import { applySleepPolicy } from "./ports.js";
import { InstanceRounds } from "./rounds.js";
import { type InstanceSpec, isDelegated, isGuest, isSame } from "./spec.js";
import { admit, attach, cancelRestart, change, converge, halt, letGo, wakeUp } from "./supervise.js";

const ROUND_MS = 1000;

export type InstancesOptions = Pick<InstanceParts, "directory" | "doorways" | "games" | "openJail" | "runners">;

export function isOutdated({ record: { launched, desired }, wanted }: Instance): boolean {
  return desired === "running" && launched !== undefined && wanted !== undefined && !isSame(launched, wanted);
}

/** The long-lived servers of this host. */
export class Instances {
  readonly #all = new Map<string, Instance>();
  readonly #parts: InstanceParts;
  #timer: NodeJS.Timeout | undefined;

  constructor(core: InstanceParts["core"], options: InstancesOptions & Pick<InstanceParts, "care">) {
    this.#parts = { ...options, core, table: core.store.table("instances"), listeners: new Set() };
    for (const record of this.#parts.table.all()) this.#all.set(record.spec.id, new Instance(this.#parts, record));
    core.authority.holderOf = (kind, name) => this.#holderOf(kind, name);
    core.authority.hasInstance = (id) => this.find(id) !== undefined;
    core.registry.whyAbsent = (id) => (isDelegated(this.find(id)?.spec.launch) ? noWayIn(id) : undefined);
  }

  /** Everything is queued before this returns its promise, which resolves when every instance is as it should be. */
  async open(): Promise<void> {
    const everyOne = [...this.#all.values()];
    for (const instance of everyOne) {
      const { spec, desired, updating, scratch } = instance.record;
      if (scratch) instance.update({ desired: "stopped", removal: { volumes: true, folders: true } });
      else if (updating) {
        const detail = "an update was cut short, and its files may be half written; run it again";
        instance.update({ desired: "stopped", detail });
      } else if (spec.state && (desired !== "asleep" || spec.state === "stopped"))
        instance.update({ desired: spec.state });
    }
    const rounds = new InstanceRounds();
    this.#parts.core.otherSleepers = () => this.all().flatMap((instance) => rounds.sleeperOf(instance) ?? []);
    this.#timer = setInterval(() => {
      for (const instance of this.#all.values()) rounds.visit(instance, Date.now());
    }, ROUND_MS);
    const withoutPorts = everyOne.filter(({ record }) => !record.launched && record.desired !== "asleep");
    const closings = withoutPorts.map(({ id }) => this.#parts.doorways.closeLeft(id));
    const adoptions = everyOne.map((instance) => this.bringIntoLine(instance));
    await Promise.allSettled([...closings, ...adoptions]);
  }

  /** Those of restore tests are left out, here and in `find`. */
  all(): Instance[] {
    return [...this.#all.values()].filter(({ record }) => !record.scratch);
  }

  find(id: string): Instance | undefined {
    const instance = this.#all.get(id);
    return instance?.record.scratch ? undefined : instance;
  }

  get(id: string): Instance {
    const instance = this.find(id);
    if (instance) return instance;
    throw noSuchInstance(id);
  }

  /** Returns the way to stop. */
  listen(listener: InstanceListener): () => void {
    this.#parts.listeners.add(listener);
    return () => this.#parts.listeners.delete(listener);
  }

  /** Records a new one, and acts on nothing. */
  add(spec: InstanceSpec, source: Source, origin: Partial<Pick<InstanceRecord, "lineage" | "scratch">> = {}): Instance {
    const incarnation = randomId();
    const record: InstanceRecord = {
      ...{ spec, source, declared: true, incarnation, lineage: incarnation, ...origin },
      ...{ createdAt: Date.now(), startedAt: 0, detail: "", restarts: 0, unprovisioned: spec.golden !== "" },
      desired: "stopped",
      state: "stopped",
    };
    this.#parts.table.put(spec.id, record);
    const instance = new Instance(this.#parts, record);
    this.#all.set(spec.id, instance);
    return instance;
  }

  /** Makes it what its record says. One that runs as it should is not touched. */
  bringIntoLine(instance: Instance): Promise<void> {
    if (instance.record.removal) return this.#dismantle(instance, instance.record.removal);
    return change(instance, AGENT, "supervise", async (signal) => {
      await converge(instance, signal);
      if (isOutdated(instance)) {
        // Before the old one is stopped. If it is refused, the pass for drift comes back to it.
        if (isGuest(instance.wanted)) this.#parts.core.authority.requireLasting();
        await this.#fetchImage(instance, signal);
      }
      if (isOutdated(instance)) await startAfresh(instance, signal);
      await applySleepPolicy(instance);
      if (instance.spec.sleepAfterSec === 0) void wakeUp(instance);
    });
  }

  /** This must have been authorised. From here on it holds, even if the agent dies. */
  remove(instance: Instance, removal: Removal): Promise<void> {
    instance.update({ removal, desired: "stopped" });
    this.#parts.core.store.sync();
    return this.#dismantle(instance, removal);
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

  #dismantle(instance: Instance, removal: Removal): Promise<void> {
    const { core, table, directory, care } = this.#parts;
    const { id } = instance;
    return change(instance, AGENT, "supervise", async (signal) => {
      await attach(instance, signal);
      cancelRestart(instance);
      await halt(instance, signal, instance.record.scratch);
      instance.update({ state: "stopped" });
      await admit(instance);
      await care.erase(instance, removal, signal);
      clearTimeout(instance.retry);
      instance.console.close();
      await rm(join(directory, id), { recursive: true, force: true });
      instance.isGone = true;
      table.delete(id);
      this.#all.delete(id);
      if (!instance.record.scratch) core.events.publish("instance.removed", id);
    }).catch((error: unknown) => (instance.isGone ? undefined : Promise.reject(error)));
  }

  /** While the old one still serves, which it goes on doing if there is no such image. */
  async #fetchImage(instance: Instance, signal: AbortSignal): Promise<void> {
    const [{ core }, { wanted, record }] = [this.#parts, instance];
    if (!isGuest(wanted) || !record.deployed || core.templates.get(wanted.image)) return;
    await obtainImage(core, AGENT, wanted.image, { signal, progress: () => {} }).catch((error: unknown) => {
      signal.throwIfAborted();
      instance.update({ rejected: wanted, rejection: messageOf(error) });
    });
  }

  #holderOf(kind: Resource, name: string): string | undefined {
    const { volumes, images } = this.#parts.core;
    const canonical = (image: string): string => {
      try {
        return images.canonical(image);
      } catch {
        return image;
      }
    };
    const holds = ({ id, spec, record }: Instance): boolean => {
      if (kind === "volume") return spec.holdings.some(({ source }) => source === name);
      const launches = [spec.launch, record.deployed].filter(isGuest);
      return name === previousOf(id) || launches.some(({ image }) => canonical(image) === canonical(name));
    };
    const marked = kind === "volume" ? volumes.list().find((volume) => volume.name === name)?.instance : undefined;
    return marked ?? [...this.#all.values()].find(holds)?.id;
  }
}
