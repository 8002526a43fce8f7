import { release } from "node:os";
import { join } from "node:path";
import type { DisposableMachines } from "../../core/disposable.js";
import type { Check, Driver, Found, Machine, Pausing, Plan, Snapshots } from "../../core/driver.js";
import { assetsOf, type Progress } from "../../core/image.js";
import { MachineFolders } from "../../core/machine-folders.js";
import { DEFAULT_LIMITS } from "../../core/spec.js";
import type { Runtimes } from "../../images/runtime.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { syncFilesystemAt } from "../../linux/descriptors.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { bootId } from "../../linux/processes.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { type Assets, uniqueId } from "../../storage/assets.js";
import { prepareVolumeFolder } from "../../storage/volumes.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { BlankDisks } from "./blank-disks.js";
import { Container, type ContainerRecord, type ContainerTools, RECORD_FORMAT } from "./container.js";
import { OciRuntime } from "./oci-runtime.js";
import { canLimitDisks, probeContainers, requireContainerTools, shortcomings } from "./probe.js";
import { privilegedStage, rootlessStage } from "./stage.js";

export interface ContainerDriverOptions {
  directory: string;
  assets: Assets;
  runtimes: Runtimes;
  ids: UserNamespace;
  cgroupBase: CgroupPaths;
  /** crun or runc, by name or path. The default is whichever is installed. */
  ociRuntime?: string | undefined;
}

/** Sandboxes that share the host's kernel, behind namespaces, seccomp and cgroups. */
export class ContainerDriver implements Driver {
  readonly name = "container";
  readonly mountsHostPaths = true;
  readonly sharesVolumes = true;
  readonly #containers: MachineFolders<ContainerRecord, Container>;
  readonly #tools: ContainerTools;
  #oci: OciRuntime | undefined;

  constructor(private readonly options: ContainerDriverOptions) {
    const { directory, assets, ids } = options;
    const stage = ids.privileged ? privilegedStage(ids) : rootlessStage(ids);
    this.#tools = { assets, ids, stage, blanks: new BlankDisks(), runtimeState: join(directory, ".runtime") };
    this.#containers = new MachineFolders(directory, RECORD_FORMAT, (...parts) => new Container(...parts, this.#tools));
    makeFoldersSync(this.#tools.runtimeState, 0o711);
    if (!ids.privileged) this.#inheritIds();
  }

  get disposable(): DisposableMachines {
    return this.#containers.disposable;
  }

  probe(): Promise<Check[]> {
    return probeContainers({ ...this.options, runtimeState: this.#tools.runtimeState });
  }

  async prepare(): Promise<void> {
    await this.#ociRuntime();
    await this.options.runtimes.current();
  }

  generalise(plan: Plan): Plan {
    // A disk can be made smaller once it is running, but not larger.
    return { ...plan, limits: { ...DEFAULT_LIMITS, diskMb: Math.max(plan.limits.diskMb, DEFAULT_LIMITS.diskMb) } };
  }

  async start(key: string, plan: Plan, _progress: Progress, signal: AbortSignal): Promise<Machine> {
    const { assets, runtimes, ids, cgroupBase } = this.options;
    const oci = await this.#ociRuntime();
    const cgroup = this.#cgroupFor(key);
    for (const { kind, source } of plan.mounts) if (kind === "volume") await prepareVolumeFolder(source, ids);
    const record = {
      plan,
      limits: plan.limits,
      runtime: await runtimes.current(),
      cgroup: cgroup.paths,
      boot: bootId(),
      paused: false,
      metadata: { kernel_version: release(), vmm_version: oci.version },
      warnings: shortcomings(ids, cgroupBase),
    };
    const container = this.#containers.add(key, record);
    await container.createDisk(canLimitDisks(ids));
    const { saved } = plan.origin;
    if (saved) await this.#copy(assets.path(saved, "root"), join((await container.openDisk()).path, "upper"), signal);
    await container.boot(oci, cgroup, signal);
    return container;
  }

  async adopt(key: string): Promise<Found> {
    const container = this.#containers.find(key);
    if (container?.record.paused) return { is: "paused" };
    if (!container?.canGoOn) return { is: "gone", cause: await container?.stop() };
    await container.openDisk();
    // A pause or a snapshot may have been cut short.
    await container.setFrozen(false);
    return { is: "running", machine: container };
  }

  async destroy(key: string): Promise<void> {
    await this.#containers.find(key)?.destroy();
    await this.options.ids.remove(this.#containers.path(key));
    this.#containers.forget(key);
  }

  keys(): string[] {
    return this.#containers.keys();
  }

  assetsInUse(): string[] {
    const records = this.#containers.all().map(({ record }) => record);
    const standing = records.flatMap(({ plan, runtime }) => [runtime.id, ...assetsOf(plan.origin)]);
    return [...this.options.runtimes.inUse, ...standing];
  }

  readonly pausing: Pausing = {
    freesMemory: false,
    freeze: (key) => this.#containers.get(key).setFrozen(true),
    pause: async (key) => {
      const container = this.#containers.get(key);
      await container.setFrozen(true);
      await (await container.openDisk()).sync();
      for (const { kind, source } of container.record.plan.mounts)
        if (kind === "volume") await syncFilesystemAt(source);
      container.setPaused(true);
    },
    resume: async (key, _hints, signal) => {
      const container = this.#containers.get(key);
      const processesKept = container.canGoOn;
      if (processesKept) await container.openDisk();
      else {
        await container.stop();
        await container.layOutDisk();
        // A copy of the home has a machine with the same key.
        await container.boot(await this.#ociRuntime(), this.#cgroupFor(`${key}-${randomId()}`), signal);
      }
      if (container.record.paused) container.setPaused(false);
      await container.setFrozen(false);
      return { machine: container, processesKept };
    },
  };

  readonly snapshots: Snapshots = {
    keepsMemory: false,
    resizes: true,
    capture: async (key, _options, signal) => {
      const { image } = this.#containers.get(key).record.plan.origin;
      if (image.layers.length >= limits.imageLayers) {
        const message = `this sandbox is ${limits.imageLayers} snapshots deep, which is the limit; start from an image`;
        throw new HostlerError("limit_exceeded", message);
      }
      const layer = await this.options.assets.ensure(uniqueId("layer"), {}, (directory) =>
        this.snapshots.export(key, directory, signal),
      );
      return { origin: { image: { ...image, layers: [layer, ...image.layers] } }, added: [layer] };
    },
    export: async (key, directory, signal) => {
      const container = this.#containers.get(key);
      if (!container.isAlive) await container.layOutDisk();
      const upper = join((await container.openDisk()).path, "upper");
      // Frozen, it cannot swap a folder for a link under the copy, which is then also of one moment.
      await container.setFrozen(true);
      await this.#copy(upper, join(directory, "root"), signal).finally(() =>
        container.setFrozen(container.record.paused),
      );
    },
    import: async (directory, image, signal) => {
      const saved = await this.options.assets.ensure(uniqueId("disk"), {}, async (target) => {
        const move = ["mv", "--", join(directory, "root"), target];
        await this.options.ids.runAsOwner(move, { purpose: "keep a restored disk", signal });
      });
      return { image, saved };
    },
  };

  async #copy(source: string, target: string, signal: AbortSignal): Promise<void> {
    const copy = ["cp", "-aT", "--preserve=xattr", "--reflink=auto", "--", source, target];
    await this.options.ids.runAsOwner(copy, { purpose: "copy the sandbox's files", signal });
  }

  async #ociRuntime(): Promise<OciRuntime> {
    const { ids, ociRuntime } = this.options;
    if (!this.#oci) requireContainerTools(ids, ociRuntime);
    this.#oci ??= await OciRuntime.find(ociRuntime, ids.privileged, this.#tools.runtimeState);
    return this.#oci;
  }

  /** Only a router in the user namespace above a container's can plug that in. The newest one is in the newest. */
  #inheritIds(): void {
    const alive = this.#containers.all().flatMap(({ isAlive, record }) => (isAlive && record.init) || []);
    const [newest] = alive.sort((a, b) => b.startTicks - a.startTicks);
    if (newest) unless(["ENOENT", "ESRCH", "EACCES", "EPERM"], () => this.options.ids.inheritAbove(newest.pid));
  }

  #cgroupFor(key: string): Cgroup {
    return Cgroup.beneath(this.options.cgroupBase, `hostler-${key}`);
  }
}
