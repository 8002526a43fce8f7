import { fileStamp } from "../../images/runtime.js";
import { requireTools, type Tool } from "../../linux/packages.js";
import { locate, runTool } from "../../linux/tool.js";
import type { Assets } from "../../storage/assets.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { type Cpu, cpuMismatch, describeCpu } from "./cpu.js";
import { type Accelerator, type Hardware, NEWEST_DEVICES } from "./hardware.js";
import { kvmObstacle, QEMU, Qemu } from "./qemu.js";

export const VM_TOOLS: readonly Tool[] = [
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
];

/** The devices of a VM, with nothing behind them. */
const TRIAL_HARDWARE: Omit<Hardware, "accelerator"> = {
  ...NEWEST_DEVICES,
  vcpus: 1,
  memoryMb: 128,
  kernel: { id: "", version: "" },
  initramfs: "",
  runtime: { id: "", dynamic: false },
  runtimeDisk: "",
  rootDisk: "",
  blankDisk: "",
  overlays: [],
  volumes: [],
};

/** What new VMs get on this host. */
export interface Abilities {
  qemuVersion: string;
  accelerator: Accelerator;
  cpu: Cpu;
  /** Why the accelerator is not KVM. */
  kvmObstacle?: string;
}

/** What has been learnt of one QEMU binary. Failures are not kept, as they may pass. */
interface Installed {
  stamp: string;
  version: string;
  cpus: Partial<Record<Accelerator, Promise<Cpu>>>;
}

/** Finds out what this host's QEMU can do by starting it, and does so again when it is upgraded under the agent. */
export class VmHost {
  #installed: Installed | undefined;

  constructor(
    private readonly assets: Assets,
    private readonly mayUseKvm: boolean,
  ) {}

  async abilities(): Promise<Abilities> {
    const qemu = await this.#qemu();
    let obstacle = this.#kvmObstacle(qemu);
    if (obstacle === undefined) {
      try {
        return { qemuVersion: qemu.version, accelerator: "kvm", cpu: await this.#cpu(qemu, "kvm") };
      } catch (error) {
        if (!hasCode(error, "unsupported")) throw error;
        obstacle = error.message;
      }
    }
    return { qemuVersion: qemu.version, accelerator: "tcg", cpu: await this.#cpu(qemu, "tcg"), kvmObstacle: obstacle };
  }

  /** Why memory that was saved on `hardware` cannot run here, if that is known before QEMU is given it. */
  async mismatch({ accelerator, cpu }: Hardware): Promise<string | undefined> {
    const qemu = await this.#qemu();
    const obstacle = accelerator === "kvm" && this.#kvmObstacle(qemu);
    if (obstacle) return `it was saved under KVM, and ${obstacle}`;
    return cpu && cpuMismatch(cpu, await this.#cpu(qemu, accelerator));
  }

  #kvmObstacle({ cpus }: Installed): string | undefined {
    if (!this.mayUseKvm) return "[vm] kvm is false";
    return cpus.kvm ? undefined : kvmObstacle();
  }

  async #qemu(): Promise<Installed> {
    if (process.arch !== "x64") throw new HostlerError("unsupported", "VMs need an x86-64 host; use containers here");
    if (!this.#installed) requireTools("VMs", VM_TOOLS);
    const stamp = fileStamp(locate(QEMU, "VMs"));
    if (this.#installed?.stamp === stamp) return this.#installed;
    const banner = await runTool([QEMU, "--version"], { purpose: "run QEMU" });
    // Another caller may have got here first.
    if (this.#installed?.stamp === stamp) return this.#installed;
    this.#installed = { stamp, version: `QEMU ${/\d[\d.]+/.exec(banner)}`, cpus: {} };
    return this.#installed;
  }

  #cpu({ cpus, version }: Installed, accelerator: Accelerator): Promise<Cpu> {
    cpus[accelerator] ??= this.#tryStart(accelerator).catch((cause: unknown) => {
      delete cpus[accelerator];
      if (!hasCode(cause, "internal_error")) throw cause;
      const message =
        accelerator === "kvm"
          ? `${version} does not start with KVM (${cause.message}); set [vm] kvm = false to do without`
          : `${version} does not start (${cause.message}); VMs need user namespaces, and a QEMU with seccomp and the microvm machine`;
      throw new HostlerError("unsupported", message, { cause });
    });
    return cpus[accelerator];
  }

  #tryStart(accelerator: Accelerator): Promise<Cpu> {
    const { assets } = this;
    const hardware = { ...TRIAL_HARDWARE, accelerator };
    return assets.withScratch(async (directory) => {
      const qemu = Qemu.launch({ hardware, assets, directory, incoming: false, trial: true, mortal: true });
      return describeCpu(await qemu.cpuProperties().finally(() => qemu.kill()));
    });
  }
}
