// For `hostler doctor`: tries each thing that a VM needs, short of a boot.
import { mkdirSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Check } from "../../core/driver.js";
import { fileStamp } from "../../images/runtime.js";
import { formatExt4 } from "../../linux/ext4.js";
import { requireTools } from "../../linux/packages.js";
import { locate, runTool } from "../../linux/tool.js";
import type { Assets } from "../../storage/assets.js";
import { messageOf } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";
import { createOverlay } from "./disks.js";
import { VM_TOOLS, type VmHost } from "./host.js";
import { requireApplets } from "./initramfs.js";
import type { Kernels } from "./kernels.js";

const TRIAL_DISK_BYTES = 16 * MiB;
const TRIAL_MS = 60_000;

export class VmChecks {
  /** The stamps of the tools when they last worked. A host in a fleet is probed every minute. */
  #workingTools = "";

  constructor(
    private readonly assets: Assets,
    private readonly host: VmHost,
    private readonly kernels: Kernels,
  ) {}

  /** Many hosts never run a VM, so the worst is `limited`. */
  async run(): Promise<Check[]> {
    const check = (status: Check["status"], detail: string): Check => ({ name: "VMs", status, detail });
    try {
      const { qemuVersion, kvmObstacle } = await this.host.abilities();
      await this.#tryTools();
      const kernel = await this.assets.holding(() => this.kernels.verify(AbortSignal.timeout(TRIAL_MS)));
      const found = kernel
        ? check("ok", `${qemuVersion}, kernel ${kernel.version}`)
        : check("limited", 'no kernel yet; run "hostler setup vm"');
      return kvmObstacle ? [found, check("limited", `they are emulated, and so slow: ${kvmObstacle}`)] : [found];
    } catch (error) {
      return [check("limited", messageOf(error))];
    }
  }

  async #tryTools(): Promise<void> {
    requireTools("VMs", VM_TOOLS);
    const stamps = VM_TOOLS.map((tool) => fileStamp(locate(tool, "VMs"))).join();
    if (stamps === this.#workingTools) return;
    await this.assets.withScratch(async (cwd) => {
      const disk = join(cwd, "disk.ext4");
      writeFileSync(disk, "");
      truncateSync(disk, TRIAL_DISK_BYTES);
      await formatExt4(disk, { journal: true });
      await createOverlay(cwd, TRIAL_DISK_BYTES);
      mkdirSync(join(cwd, "empty"));
      await runTool(["mkfs.erofs", "--quiet", "--all-root", "disk.erofs", "empty"], {
        purpose: "make a disk with mkfs.erofs",
        cwd,
      });
    });
    await requireApplets(locate("busybox", "VMs"));
    this.#workingTools = stamps;
  }
}
