import { copyFileSync, mkdirSync, readdirSync, rmSync, statSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import type { Footprint, Limits, Machine, Nic, Plan, Usage } from "../../core/driver.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { type RecordFile, syncPath } from "../../linux/durable.js";
import { measureProcesses } from "../../linux/process-tree.js";
import { bootId, identify, isAlive, killAndWait, type ProcessIdentity } from "../../linux/processes.js";
import { volumeDisk } from "../../storage/volumes.js";
import { MiB } from "../../wire/limits.js";
import { randomId } from "../../wire/names.js";
import { VmFootprint } from "./footprint.js";
import { FILES, type Hardware } from "./hardware.js";
import { lendToQemu, Qemu } from "./qemu.js";
import { saveMemory, type VmTools } from "./saving.js";
import { connectSerial } from "./serial.js";

export const RECORD_FORMAT = 1;
const PAUSE_PREFIX = "pause-";
/** What QEMU may use beyond its guest: its own heap, translated code, and threads for devices. */
const OVERHEAD = { memoryMb: 256, cpuFactor: 1.25, threads: 256 };
const EMULATED = "this VM is emulated, as KVM is not usable here: expect it to run some ten times slower";

export interface VmRecord {
  plan: Plan;
  limits: Limits;
  hardware: Hardware;
  /** The saved state that it was cloned from, whose memory it may have mapped. */
  clonedFrom: string;
  cgroup: CgroupPaths;
  /** The boot in which `cgroup` and `init` meant something. */
  boot: string;
  init?: ProcessIdentity | undefined;
  /** While it is paused, the folder with its memory. It is unset before the disk can change again. */
  pausedIn?: string | undefined;
  qemuVersion: string;
}

/** One VM: its folder, its overlay disk, and its QEMU if it has one. */
export class Vm implements Machine {
  readonly ownsKernel = true;
  /** Set if it was to go on from saved memory and booted from its disk instead: the reason. */
  memoryLost: string | undefined;
  #cgroup: Cgroup;
  #qemu: Qemu;

  constructor(
    private readonly directory: string,
    readonly record: VmRecord,
    private readonly file: RecordFile<VmRecord>,
    private readonly tools: VmTools,
  ) {
    this.#cgroup = new Cgroup(record.cgroup);
    this.#qemu = new Qemu(directory);
  }

  get metadata(): Record<string, string> {
    const { hardware, qemuVersion } = this.record;
    const accelerator = hardware.accelerator === "kvm" ? "kvm" : "emulation";
    return { kernel_version: hardware.kernel.version, vmm_version: qemuVersion, accelerator };
  }

  get warnings(): string[] {
    const warnings = this.record.hardware.accelerator === "kvm" ? [] : [EMULATED];
    if (this.memoryLost) warnings.push(`this VM booted from its disk, without its saved processes: ${this.memoryLost}`);
    return warnings;
  }

  get nic(): Nic | undefined {
    const { hardware, init } = this.record;
    return hardware.nic && init ? { process: init, takeTap: (fd) => this.#qemu.takeTap(fd) } : undefined;
  }

  get footprint(): Footprint {
    const volumes = this.record.plan.mounts.map(({ source }) => volumeDisk(source));
    return new VmFootprint(this.overlay, volumes, () => this.#qemu.isStalled);
  }

  get isAlive(): boolean {
    return this.record.init !== undefined && isAlive(this.record.init);
  }

  get overlay(): string {
    return join(this.directory, FILES.overlay);
  }

  /** The folder with its memory and devices, while it is paused. */
  get pauseFolder(): string | undefined {
    return this.record.pausedIn && join(this.directory, this.record.pausedIn);
  }

  createDisk(): void {
    copyFileSync(this.tools.assets.path(this.record.hardware.blankDisk, FILES.overlay), this.overlay);
    lendToQemu(this.overlay);
  }

  /** Starts QEMU, from the memory and devices in the folder `saved`, or else by booting the disk. */
  async launch(cgroup: Cgroup, saved: string | undefined, signal: AbortSignal): Promise<void> {
    const { record, directory, overlay } = this;
    const { assets } = this.tools;
    this.#cgroup = cgroup;
    Object.assign(record, { cgroup: cgroup.paths, boot: bootId(), init: undefined });
    this.#save();
    const volumes = record.plan.mounts.map(({ source }) => volumeDisk(source));
    for (const volume of volumes) lendToQemu(volume);
    const memory = saved === undefined ? undefined : { path: join(saved, FILES.memory), shared: false };
    this.#qemu = Qemu.launch({
      hardware: record.hardware,
      assets,
      directory,
      overlay,
      volumes,
      memory,
      incoming: saved !== undefined,
    });
    record.init = identify(this.#qemu.child?.pid ?? 0);
    // Only now, while QEMU is busy loading.
    cgroup.create();
    await Promise.all([this.#qemu.join(cgroup), saved && this.#qemu.receive(join(saved, FILES.devices), signal)]);
    // Only now may a later agent adopt it. And from now on, the disk moves away from the saved memory.
    this.file.write({ ...record, pausedIn: undefined }, record.pausedIn !== undefined);
    record.pausedIn = undefined;
    await this.#qemu.start();
  }

  /** Lets it run on, whatever a cut-short operation was doing with it. */
  async recover(): Promise<void> {
    await this.#qemu.run();
    // It has its last pause's memory mapped, which stays on the disk until it ends.
    await this.dropOldPauses();
  }

  connect(signal?: AbortSignal): Promise<Duplex> {
    return connectSerial(this.directory, this.#qemu, signal);
  }

  async limit(limits: Limits): Promise<void> {
    const memoryBytes = (this.record.hardware.memoryMb + OVERHEAD.memoryMb) * MiB;
    this.#cgroup.limit({ cpus: limits.cpus * OVERHEAD.cpuFactor, memoryBytes, processes: OVERHEAD.threads });
    this.record.limits = limits;
    this.#save();
  }

  measure(): Usage {
    const diskBytes = 512 * (statSync(this.overlay, { throwIfNoEntry: false })?.blocks ?? 0);
    return { ...measureProcesses(this.#cgroup, this.record.init?.pid), diskBytes };
  }

  /** Runs `work` with the CPUs stopped and the disk at rest. */
  async whileStill<T>(work: () => Promise<T>): Promise<T> {
    if (!this.isAlive) return work();
    await this.#qemu.stop();
    return work().finally(() => this.#qemu.run());
  }

  saveMemoryTo(target: string, signal: AbortSignal): Promise<void> {
    const [{ assets, withCgroup }, { hardware }] = [this.tools, this.record];
    return withCgroup(hardware, (cgroup) => saveMemory(this.#qemu, hardware, { assets, cgroup }, target, signal));
  }

  freeze(): Promise<void> {
    return this.#qemu.stop();
  }

  async pause(signal: AbortSignal): Promise<void> {
    const name = PAUSE_PREFIX + randomId();
    const folder = join(this.directory, name);
    await this.#qemu.stop();
    try {
      mkdirSync(folder, { mode: 0o711 });
      await this.saveMemoryTo(folder, signal);
      for (const path of [join(folder, FILES.memory), join(folder, FILES.devices), folder, this.overlay])
        await syncPath(path);
      this.file.write({ ...this.record, pausedIn: name }, true);
    } catch (error) {
      rmSync(folder, { recursive: true, force: true });
      await this.#qemu.run();
      throw error;
    }
    this.record.pausedIn = name;
    await this.stop();
    await this.dropOldPauses();
  }

  async dropOldPauses(): Promise<void> {
    const old = readdirSync(this.directory).filter(
      (name) => name.startsWith(PAUSE_PREFIX) && name !== this.record.pausedIn,
    );
    for (const name of old) await rm(join(this.directory, name), { recursive: true, force: true });
  }

  async stop(): Promise<string | undefined> {
    const { init, boot } = this.record;
    const cause = boot === bootId() ? this.#causeOfDeath() : "the host restarted";
    if (init) await killAndWait(init);
    // If we died before we learnt its pid, it can still be told to go.
    else await this.#qemu.quit();
    this.#qemu.release();
    if (boot === bootId()) await this.#cgroup.destroy();
    return cause;
  }

  #causeOfDeath(): string {
    if (this.#cgroup.oomKills() > 0) return "the host killed QEMU for want of memory";
    return this.#qemu.lastWords() || "QEMU was killed, or the guest shut itself down";
  }

  #save(): void {
    this.file.write(this.record);
  }
}
