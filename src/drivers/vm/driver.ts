import { statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { Check, Driver, Found, Machine, Pausing, Plan, Snapshots } from "../../core/driver.js";
import { assetsOf, type Progress } from "../../core/image.js";
import { MachineFolders } from "../../core/machine-folders.js";
import { DEFAULT_LIMITS } from "../../core/spec.js";
import type { Runtimes } from "../../images/runtime.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { requireTools } from "../../linux/packages.js";
import { bootId } from "../../linux/processes.js";
import { runTool } from "../../linux/tool.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import type { Assets } from "../../storage/assets.js";
import { prepareVolumeDisk, volumeDisk } from "../../storage/volumes.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { ensureBlankDisk, ensureRootDisk, ensureRuntimeDisk } from "./disks.js";
import { type Accelerator, type Hardware, hardwareAssets, type Kernel } from "./hardware.js";
import { ensureInitramfs } from "./initramfs.js";
import { type KernelSettings, Kernels } from "./kernels.js";
import { exportDisk, importDisk } from "./portable.js";
import { bestAccelerator, QEMU } from "./qemu.js";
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

type Host = { qemuVersion: string; accelerator: Accelerator };
type BootParts = Pick<Hardware, "accelerator" | "kernel" | "initramfs" | "runtime" | "runtimeDisk" | "nic">;

/** Sandboxes with a kernel of their own, on QEMU's microvm machine. */
export class VmDriver implements Driver {
  readonly name = "vm";
  readonly mountsHostPaths = false;
  readonly sharesVolumes = false;
  readonly #vms: MachineFolders<VmRecord, Vm>;
  readonly #kernels: Kernels;
  readonly #tools: VmTools;
  #host: Host | undefined;

  constructor(private readonly options: VmDriverOptions) {
    this.#tools = { assets: options.assets, withCgroup: (hardware, work) => this.#withCgroup(hardware, work) };
    this.#vms = new MachineFolders(options.directory, RECORD_FORMAT, (_key, ...parts) => new Vm(...parts, this.#tools));
    this.#kernels = new Kernels(join(options.directory, ".kernels.json"), options.assets, options);
  }

  async probe(): Promise<Check[]> {
    const check = (status: Check["status"], detail: string): Check => ({ name: "VMs", status, detail });
    try {
      const { qemuVersion, accelerator } = await this.#probeHost();
      const kernel = this.#kernels.description;
      const found = kernel
        ? check("ok", `${qemuVersion}, kernel ${kernel}`)
        : check("limited", 'no kernel yet; run "hostler setup vm"');
      if (accelerator === "kvm") return [found];
      return [
        found,
        check(
          "limited",
          "they are emulated, and so slow; for KVM, /dev/kvm must have the group kvm and mode 660, and a user other than root must be in that group",
        ),
      ];
    } catch (error) {
      // Many hosts never run a VM.
      return [check("limited", messageOf(error))];
    }
  }

  async prepare(progress: Progress, signal: AbortSignal): Promise<void> {
    const { accelerator } = await this.#probeHost();
    const kernel = await this.#kernels.current(true, progress, signal);
    await this.#bootParts(kernel, signal);
    progress(
      `kernel ${kernel.version}, with ${accelerator === "kvm" ? "KVM" : "emulation, as KVM is not usable here"}`,
    );
  }

  generalise(plan: Plan): Plan {
    return {
      ...plan,
      limits: { ...plan.limits, cpus: Math.ceil(plan.limits.cpus), processes: DEFAULT_LIMITS.processes },
    };
  }

  async start(key: string, plan: Plan, progress: Progress, signal: AbortSignal): Promise<Machine> {
    const { assets } = this.options;
    const { qemuVersion } = await this.#probeHost();
    const clonedFrom = await this.#memoryFor(plan, progress, signal);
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
      if ((await this.adopt(key)).is === "running") return { machine: vm, processesKept: true };
      const { qemuVersion, accelerator } = await this.#probeHost();
      const upgraded = record.qemuVersion !== qemuVersion;
      let processesKept =
        vm.pauseFolder !== undefined && (record.hardware.accelerator === "tcg" || accelerator === "kvm");
      if (processesKept) {
        await vm.launch(this.#cgroupFor(key), vm.pauseFolder, signal).catch(async (error: unknown) => {
          // Only another QEMU is a reason to give the memory up. Anything else may pass.
          if (!upgraded || !hasCode(error, "internal_error")) throw error;
          processesKept = false;
          await vm.stop();
        });
      }
      if (!processesKept) {
        const kernel = this.#kernels.find(kernelVersion) ?? (await this.#kernels.current(false, () => {}, signal));
        record.hardware = { ...record.hardware, ...(await this.#bootParts(kernel, signal)) };
        await vm.launch(this.#cgroupFor(key), undefined, signal);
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
      await this.#probeHost();
      const rootDisk = await ensureRootDisk(assets, ids, image, () => {}, signal);
      return { image, saved: await importDisk(assets, directory, rootDisk, signal) };
    },
  };

  /** The asset with the memory to clone for `plan`: its own, or that of a boot which is done only once. */
  async #memoryFor(plan: Plan, progress: Progress, signal: AbortSignal): Promise<string> {
    const { assets, ids } = this.options;
    const { origin, mounts } = plan;
    if (plan.limits.memoryMb < SMALLEST_MEMORY_MB)
      throw new HostlerError("invalid_request", `a VM needs at least ${SMALLEST_MEMORY_MB} MB of memory`);
    if (mounts.length > limits.vmVolumes)
      throw new HostlerError("limit_exceeded", `a VM can have at most ${limits.vmVolumes} volumes`);
    const saved = origin.saved === undefined ? undefined : readSaved(assets, origin.saved);
    if (saved?.memory && origin.saved) return origin.saved;

    for (const { source } of mounts) await prepareVolumeDisk(source);
    const hardware: Hardware = {
      ...(await this.#bootParts(await this.#kernels.current(false, progress, signal), signal)),
      vcpus: plan.limits.cpus,
      memoryMb: plan.limits.memoryMb,
      rootDisk: saved?.hardware.rootDisk ?? (await ensureRootDisk(assets, ids, origin.image, progress, signal)),
      blankDisk: saved?.hardware.blankDisk ?? (await ensureBlankDisk(assets, plan.limits.diskMb, signal)),
      overlays: saved?.hardware.overlays ?? [],
      volumes: mounts.map(({ source, readOnly }) => ({ bytes: statSync(volumeDisk(source)).size, readOnly })),
    };
    const { qemuVersion } = await this.#probeHost();
    const onBoot = (): void => progress("booting a VM of this image and size, which is needed only once");
    return ensureBooted(this.#tools, hardware, { sources: assetsOf(origin), qemuVersion, onBoot }, signal);
  }

  async #bootParts(kernel: Kernel, signal: AbortSignal): Promise<BootParts> {
    const { assets, runtimes } = this.options;
    const [{ accelerator }, runtime] = [await this.#probeHost(), await runtimes.current()];
    const initramfs = await ensureInitramfs(assets, kernel, runtime, signal);
    const runtimeDisk = await ensureRuntimeDisk(assets, runtime, signal);
    return { accelerator, kernel, initramfs, runtime, runtimeDisk, nic: true };
  }

  async #probeHost(): Promise<Host> {
    if (this.#host) return this.#host;
    if (process.arch !== "x64") throw new HostlerError("unsupported", "VMs need an x86-64 host; use containers here");
    requireTools("VMs", [
      QEMU,
      "qemu-img",
      "mkfs.erofs",
      "mkfs.ext4",
      "busybox",
      "unshare",
      "nsenter",
      "setpriv",
      "mount",
      "ldd",
    ]);
    const banner = await runTool([QEMU, "--version"], { purpose: "run QEMU" });
    this.#host = {
      qemuVersion: `QEMU ${/\d[\d.]+/.exec(banner)}`,
      accelerator: this.options.kvm ? bestAccelerator() : "tcg",
    };
    return this.#host;
  }

  /** The cgroup gets a machine's record, so that the next agent removes it should we die. */
  async #withCgroup(hardware: Hardware, work: (cgroup: Cgroup) => Promise<void>): Promise<void> {
    const [key, limits] = [randomId(), { ...DEFAULT_LIMITS, cpus: hardware.vcpus }];
    const cgroup = this.#cgroupFor(key);
    const plan = { origin: { image: { name: "", layers: [], hostMounts: [], config: {} } }, limits, mounts: [] };
    try {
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
