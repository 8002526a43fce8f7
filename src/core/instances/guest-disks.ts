// The disks of instances in containers and VMs: what they have written outside their mounts.
import { AGENT } from "../authority/principal.js";
import { assetsOf, type Image } from "../image.js";
import { destroy } from "../operations/destroy.js";
import { atRest } from "../operations/tether.js";
import { wake } from "../operations/wake.js";
import { type Core, driverNamed } from "../parts.js";
import { DEFAULT_LIMITS } from "../spec.js";
import type { Table } from "../store.js";
import type { Template } from "../template.js";
import type { WorkloadRecord } from "../workload.js";

/** What goes with an exported disk. */
export interface DiskFacts {
  driver: string;
  image: Image;
  /** As its image or template gave them. */
  user: string;
  workdir: string;
  env: Record<string, string>;
}

/** A seed is a disk that waits for the instance's next start. It overrules the machine that is there. */
export class GuestDisks {
  readonly #seeds: Table<Template>;

  constructor(private readonly core: Core) {
    this.#seeds = core.store.table("seeds");
  }

  seedOf(key: string): Template | undefined {
    return this.#seeds.get(key);
  }

  setSeed(key: string, seed: Template | undefined): void {
    if (!seed && !this.#seeds.delete(key)) return;
    if (seed) this.#seeds.put(key, seed);
    this.core.store.sync();
  }

  has(id: string): boolean {
    return this.core.registry.find(id)?.record.kind === "instance" || this.seedOf(id) !== undefined;
  }

  /** Whether its machine has that volume, which then exists. */
  mounts(id: string, volume: string): boolean {
    return this.core.registry.find(id)?.record.spec.mounts.some(({ source }) => source === volume) ?? false;
  }

  /** A VM has written all that it had cached, and runs nothing, for as long as `work` takes. */
  whileStill<T>(
    id: string,
    signal: AbortSignal,
    work: (record: WorkloadRecord, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const { core } = this;
    return core.changes.apply({ caller: AGENT, operation: "snapshot", subject: id, signal }, async (context) => {
      const workload = core.registry.get(id);
      if (workload.record.status === "warm") await wake(core, workload, {}, context.signal);
      return atRest(core, workload, context.signal, () => work(workload.record, context.signal));
    });
  }

  /** Copies its machine's disk into an empty folder. */
  export(id: string, directory: string, signal: AbortSignal, alongside?: () => Promise<void>): Promise<DiskFacts> {
    const { core } = this;
    return this.whileStill(id, signal, async ({ spec, machine, origin }, bounded) => {
      core.assets.pin(...assetsOf(origin));
      await driverNamed(core, spec.driver).snapshots?.export(machine, directory, bounded);
      await alongside?.();
      const { user = "", workdir = "" } = core.templates.get(spec.template) ?? origin.image.config;
      return { driver: spec.driver, image: origin.image, user, workdir, env: spec.env };
    });
  }

  /** Makes a seed of what `export` wrote. The caller must be holding assets until it has set it. */
  async import(directory: string, { image, ...facts }: DiskFacts, signal: AbortSignal): Promise<Template> {
    const origin = (await driverNamed(this.core, facts.driver).snapshots?.import(directory, image, signal)) ?? {
      image,
    };
    const rest = { name: "", memory: false, limits: DEFAULT_LIMITS, sizeBytes: 0, createdAt: Date.now(), sandbox: "" };
    return { ...facts, ...rest, origin };
  }

  /** Makes the machine's own disk the seed of its successor. */
  carryOver(id: string, signal: AbortSignal): Promise<void> {
    return this.core.assets.withScratch(async (directory) =>
      this.setSeed(id, await this.import(directory, await this.export(id, directory, signal), signal)),
    );
  }

  /** Its root and its volumes stay. */
  async discard(id: string): Promise<void> {
    if (this.core.registry.find(id)?.record.kind === "instance") await destroy(this.core, AGENT, id);
    this.setSeed(id, undefined);
  }
}
