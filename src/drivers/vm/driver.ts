import { statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { DisposableMachines } from "../../core/disposable.js";
import type { Check, Driver, Found, Machine, Pausing, Plan, Snapshots } from "../../core/driver.js";
import { assetsOf, type Progress } from "../../core/image.js";
import { MachineFolders } from "../../core/machine-folders.js";
import { DEFAULT_LIMITS } from "../../core/spec.js";
import type { Runtimes } from "../../images/runtime.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { bootId } from "../../linux/processes.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import type { Assets } from "../../storage/assets.js";
import { prepareVolumeDisk, volumeDisk } from "../../storage/volumes.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { VmChecks } from "./checks.js";
import { ensureBlankDisk, ensureRootDisk, ensureRuntimeDisk } from "./disks.js";
import { type Disks, type Hardware, hardwareAssets, type Kernel, NEWEST_DEVICES } from "./hardware.js";
import { VmHost } from "./host.js";
import { ensureInitramfs } from "./initramfs.js";
import { type KernelSettings, Kernels } from "./kernels.js";
import { exportDisk, importDisk } from "./portable.js";
import { isRefusedState } from "./qemu.js";
import { captureVm, ensureBooted, readSaved } from "./saved.js";
import type { VmTools } from "./saving.js";
import { RECORD_FORMAT, Vm, type VmRecord } from "./vm.js";

/** What the kernel and the guest agent need before a command has any. */
const SMALLEST_MEMORY_MB = 128;

export interface VmDriverOptions extends KernelSettings {
  directory: string;
  assets: Assets;
  runtimes: Runtimes;
  ids: UserNamespace;
  cgroupBase: CgroupPaths;
  /** False emulates even where KVM is usable. */
  kvm: boolean;
}

type BootParts = Pick<Hardware, "accelerator" | "kernel" | "initramfs" | "runtime" | "runtimeDisk" | "cpu">;

function refusal(error: HostlerError): string {
  return `this QEMU cannot load its memory (${error.message})`;
}

/** Sandboxes with a kernel of their own, on QEMU's microvm machine. */
export class VmDriver implements Driver {
  readonly name = "vm";
  readonly mountsHostPaths = false;
  readonly sharesVolumes = false;
  readonly #vms: MachineFolders<VmRecord, Vm>;
  readonly #kernels: Kernels;
  readonly #tools: VmTools;
  readonly #host: VmHost;
  readonly #checks: VmChecks;

  constructor(private readonly options: VmDriverOptions) {
    this.#tools = { assets: options.assets, withCgroup: (hardware, work) => this.#withCgroup(hardware, work) };
    this.#vms = new MachineFolders(options.directory, RECORD_FORMAT, (_key, ...parts) => new Vm(...parts, this.#tools));
    this.#kernels = new Kernels(join(options.directory, ".kernels.json"), options.assets, options);
    this.#host = new VmHost(options.assets, options.kvm);
    this.#checks = new VmChecks(options.assets, this.#host, this.#kernels);
  }

  get disposable(): DisposableMachines {
    return this.#vms.disposable;
  }

  probe(): Promise<Check[]> {
    return this.#checks.run();
  }

  async prepare(progress: Progress, signal: AbortSignal): Promise<void> {
    try {
      const { kvmObstacle } = await this.#host.abilities();
      const kernel = await this.#kernels.current(true, progress, signal);
      await this.#bootParts(kernel, signal);
      progress(`kernel ${kernel.version}, with ${kvmObstacle ? `emulation: ${kvmObstacle}` : "KVM"}`);
    } catch (cause) {
      const error = HostlerError.from(cause);
      if (error === cause || error.code !== "internal_error") throw error;
      const advice = `check that this user can write ${this.options.assets.directory}, and run "hostler doctor"`;
      throw new HostlerError("internal_error", `could not prepare VMs (${error.message}); ${advice}`, { cause });
    }
  }

  generalise(plan: Plan): Plan {
    return {
      ...plan,
      limits: { ...plan.limits, cpus: Math.ceil(plan.limits.cpus), processes: DEFAULT_LIMITS.processes },
    };
  }

  async start(key: string, plan: Plan, progress: Progress, signal: AbortSignal): Promise<Machine> {
    const { saved: template } = plan.origin;
    if (plan.limits.memoryMb < SMALLEST_MEMORY_MB)
      throw new HostlerError("invalid_request", `a VM needs at least ${SMALLEST_MEMORY_MB} MB of memory`);
    if (plan.mounts.length > limits.vmVolumes)
      throw new HostlerError("limit_exceeded", `a VM can have at most ${limits.vmVolumes} volumes`);
    const saved = template === undefined ? undefined : readSaved(this.options.assets, template);
    let memoryLost = saved?.memory ? await this.#host.mismatch(saved.hardware) : undefined;
    if (template && saved?.memory && !memoryLost) {
      try {
        return await this.#clone(key, plan, template, signal);
      } catch (error) {
        if (!isRefusedState(error)) throw error;
        memoryLost = refusal(error);
        await this.destroy(key);
        this.disposable.add(key);
      }
    }
    const vm = await this.#clone(key, plan, await this.#booted(plan, saved?.hardware, progress, signal), signal);
    vm.memoryLost = memoryLost;
    return vm;
  }

  async adopt(key: string): Promise<Found> {
    const vm = this.#vms.find(key);
    if (!vm) return { is: "gone" };
    if (!vm.record.pausedIn && vm.isAlive) {
      try {
        await vm.recover();
        return { is: "running", machine: vm };
      } catch (error) {
        // One that is on its way out still counts as alive for a moment. One that stays must not pay for our trouble.
        await until({ ms: 5000, waitingFor: "QEMU to end" }, () => !vm.isAlive).catch(() => Promise.reject(error));
      }
    }
    const cause = await vm.stop();
    await vm.dropOldPauses();
    return vm.record.pausedIn ? { is: "paused" } : { is: "gone", cause };
  }

  async destroy(key: string): Promise<void> {
    await this.#vms.find(key)?.stop();
    await rm(this.#vms.path(key), { recursive: true, force: true });
    this.#vms.forget(key);
  }

  keys(): string[] {
    return this.#vms.keys();
  }

  assetsInUse(): string[] {
    const records = this.#vms.all().map(({ record }) => record);
    const standing = records.flatMap(({ plan, hardware, clonedFrom }) => [
      clonedFrom,
      ...plan.origin.image.layers,
      ...hardwareAssets(hardware),
    ]);
    return [...this.#kernels.inUse, ...this.options.runtimes.inUse, ...standing];
  }

  readonly pausing: Pausing = {
    freesMemory: true,
    freeze: (key) => this.#vms.get(key).freeze(),
    pause: (key, signal) => this.#vms.get(key).pause(signal),
    resume: async (key, { kernelVersion }, signal) => {
      const vm = this.#vms.get(key);
      const { record } = vm;
      // A copy of the home has a machine with the same key.
      const cgroupName = `${key}-${randomId()}`;
      if ((await this.adopt(key)).is === "running") return { machine: vm, processesKept: true };
      const { qemuVersion } = await this.#host.abilities();
      const { pauseFolder } = vm;
      vm.memoryLost = pauseFolder && (await this.#host.mismatch(record.hardware));
      if (pauseFolder && !vm.memoryLost) {
        await vm.launch(this.#cgroupFor(cgroupName), pauseFolder, signal).catch(async (error: unknown) => {
          // Only a refusal, or another QEMU, is a reason to give the memory up. Anything else may pass.
          const upgraded = record.qemuVersion !== qemuVersion;
          if (!hasCode(error, "internal_error") || !(upgraded || isRefusedState(error))) throw error;
          vm.memoryLost = refusal(error);
          await vm.stop();
        });
      }
      const processesKept = pauseFolder !== undefined && !vm.memoryLost;
      if (!processesKept) {
        const kernel = this.#kernels.find(kernelVersion) ?? (await this.#kernels.current(false, () => {}, signal));
        record.hardware = { ...record.hardware, ...(await this.#bootParts(kernel, signal)) };
        await vm.launch(this.#cgroupFor(cgroupName), undefined, signal);
      }
      record.qemuVersion = qemuVersion;
      await vm.limit(record.limits);
      return { machine: vm, processesKept };
    },
  };

  readonly snapshots: Snapshots = {
    keepsMemory: true,
    resizes: false,
    capture: async (key, { memory }, signal) => {
      const vm = this.#vms.get(key);
      const added = await captureVm(this.options.assets, vm, memory, signal);
      return { origin: { image: vm.record.plan.origin.image, saved: added[0] }, added };
    },
    export: (key, directory, signal) => exportDisk(this.options.assets, this.#vms.get(key), directory, signal),
    import: async (directory, image, signal) => {
      const { assets, ids } = this.options;
      await this.#host.abilities();
      const rootDisk = await ensureRootDisk(assets, ids, image, () => {}, signal);
      return { image, saved: await importDisk(assets, directory, rootDisk, signal) };
    },
  };

  /** Starts a VM from the memory and disks in the asset `clonedFrom`. */
  async #clone(key: string, plan: Plan, clonedFrom: string, signal: AbortSignal): Promise<Vm> {
    const { assets } = this.options;
    const { qemuVersion } = await this.#host.abilities();
    const hardware = readSaved(assets, clonedFrom).hardware as Hardware;
    const cgroup = this.#cgroupFor(key);
    const record = {
      plan,
      limits: plan.limits,
      hardware,
      clonedFrom,
      cgroup: cgroup.paths,
      boot: bootId(),
      qemuVersion,
    };
    const vm = this.#vms.add(key, record);
    vm.createDisk();
    await vm.launch(cgroup, assets.path(clonedFrom), signal);
    return vm;
  }

  /** The asset with a VM for `plan` just after its boot, which is done only once. `disks` are its template's. */
  async #booted(plan: Plan, disks: Disks | undefined, progress: Progress, signal: AbortSignal): Promise<string> {
    const { assets, ids } = this.options;
    const { origin, mounts } = plan;
    const { qemuVersion } = await this.#host.abilities();
    for (const { source } of mounts) await prepareVolumeDisk(source);
    const hardware: Hardware = {
      ...(await this.#bootParts(await this.#kernels.current(false, progress, signal), signal)),
      vcpus: plan.limits.cpus,
      memoryMb: plan.limits.memoryMb,
      rootDisk: disks?.rootDisk ?? (await ensureRootDisk(assets, ids, origin.image, progress, signal)),
      blankDisk: disks?.blankDisk ?? (await ensureBlankDisk(assets, plan.limits.diskMb, signal)),
      overlays: disks?.overlays ?? [],
      volumes: mounts.map(({ source, readOnly }) => ({ bytes: statSync(volumeDisk(source)).size, readOnly })),
    };
    const onBoot = (): void => progress("booting a VM of this image and size, which is needed only once");
    return ensureBooted(this.#tools, hardware, { sources: assetsOf(origin), qemuVersion, onBoot }, signal);
  }

  async #bootParts(kernel: Kernel, signal: AbortSignal): Promise<BootParts> {
    const { assets, runtimes } = this.options;
    const { accelerator, cpu } = await this.#host.abilities();
    const runtime = await runtimes.current();
    const initramfs = await ensureInitramfs(assets, kernel, runtime, signal);
    const runtimeDisk = await ensureRuntimeDisk(assets, runtime, signal);
    return { accelerator, kernel, initramfs, runtime, runtimeDisk, cpu, ...NEWEST_DEVICES };
  }

  /** The cgroup gets a machine's record, so that the next agent removes it should we die. */
  async #withCgroup(hardware: Hardware, work: (cgroup: Cgroup) => Promise<void>): Promise<void> {
    const [key, limits] = [randomId(), { ...DEFAULT_LIMITS, cpus: hardware.vcpus }];
    const cgroup = this.#cgroupFor(key);
    const plan = { origin: { image: { name: "", layers: [], hostMounts: [], config: {} } }, limits, mounts: [] };
    try {
      this.disposable.add(key);
      const helper = this.#vms.add(key, {
        plan,
        limits,
        hardware,
        clonedFrom: "",
        cgroup: cgroup.paths,
        boot: bootId(),
        qemuVersion: "",
      });
      cgroup.create();
      await helper.limit(limits);
      await work(cgroup);
    } finally {
      await this.destroy(key);
    }
  }

  #cgroupFor(key: string): Cgroup {
    return Cgroup.beneath(this.options.cgroupBase, `hostler-${key}`);
  }
}
