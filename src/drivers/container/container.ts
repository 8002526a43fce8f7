import { closeSync, readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Duplex } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import type { Footprint, Limits, Machine, Nic, Plan, Usage } from "../../core/driver.js";
import type { Runtime } from "../../images/runtime.js";
import { socketWithBorrowedReads } from "../../linux/borrowed-reads.js";
import { Cgroup } from "../../linux/cgroup.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import type { RecordFile } from "../../linux/durable.js";
import { blameFullDisk } from "../../linux/full-disk.js";
import { bareListener } from "../../linux/listener.js";
import { measureProcesses, setTreeStopped } from "../../linux/process-tree.js";
import { bootId, identify, isAlive, isBeingKilled, killAndWait, type ProcessIdentity } from "../../linux/processes.js";
import { connectUnix } from "../../linux/socket-path.js";
import { awaitTool, reasonIn, startTool, tailOf, toolFailure } from "../../linux/tool.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import type { Assets } from "../../storage/assets.js";
import { volumeFolder } from "../../storage/volumes.js";
import { GUEST_THREADS, RUNTIME_MOUNT } from "../../wire/guest-boot.js";
import { MiB } from "../../wire/limits.js";
import type { BlankDisks } from "./blank-disks.js";
import { type Disk, folderDisk, ImageDisk, layOut } from "./disk.js";
import { ContainerFootprint } from "./footprint.js";
import { ociConfig } from "./oci-config.js";
import type { OciRuntime } from "./oci-runtime.js";
import type { Stage } from "./stage.js";

export const RECORD_FORMAT = 1;
const RESTORE_MARGIN_BYTES = 128 * MiB;

export interface ContainerRecord {
  plan: Plan;
  /** What `limit` last set. */
  limits: Limits;
  runtime: Runtime;
  cgroup: CgroupPaths;
  /** The boot in which `cgroup`, `device` and `init` meant something. */
  boot: string;
  device?: string | undefined;
  init?: ProcessIdentity | undefined;
  paused: boolean;
  metadata: Record<string, string>;
  warnings: string[];
}

export interface ContainerTools {
  assets: Assets;
  ids: UserNamespace;
  stage: Stage;
  blanks: BlankDisks;
  runtimeState: string;
}

/** One container: its directory, disk, cgroup and init process, any of which may be missing. */
export class Container implements Machine {
  readonly ownsKernel = false;
  #cgroup: Cgroup;
  #disk: Disk | undefined;
  #footprint: Footprint | undefined;
  #stderr = (): string => "";

  constructor(
    private readonly key: string,
    private readonly directory: string,
    readonly record: ContainerRecord,
    private readonly file: RecordFile<ContainerRecord>,
    private readonly tools: ContainerTools,
  ) {
    this.#cgroup = new Cgroup(record.cgroup);
  }

  get metadata(): Record<string, string> {
    return this.record.metadata;
  }

  get warnings(): string[] {
    return this.record.warnings;
  }

  get nic(): Nic | undefined {
    return this.record.init && { process: this.record.init };
  }

  get footprint(): Footprint | undefined {
    const { init, plan } = this.record;
    if (init && this.#disk)
      this.#footprint ??= new ContainerFootprint(this.directory, this.#disk, plan.mounts, init.pid);
    return this.#footprint;
  }

  get isAlive(): boolean {
    return this.record.init !== undefined && isAlive(this.record.init);
  }

  /** On cgroup v1, one that is killed while it is frozen stays alive until it thaws. */
  get canGoOn(): boolean {
    return this.record.init !== undefined && this.isAlive && !isBeingKilled(this.record.init.pid);
  }

  async createDisk(limited: boolean): Promise<void> {
    const { diskMb } = this.record.plan.limits;
    this.#disk = limited
      ? await ImageDisk.create(this.directory, diskMb, this.tools.blanks)
      : folderDisk(this.directory);
    await this.layOutDisk();
    if (!this.record.plan.origin.saved) return;
    // A saved disk is copied in next, before the core gives an allowance. That copy must fail rather than fill the host.
    const { bavail, bsize } = statfsSync(this.directory);
    this.#disk.allow(Math.max(0, bavail * bsize - RESTORE_MARGIN_BYTES));
  }

  async layOutDisk(): Promise<void> {
    await layOut(await this.openDisk(), this.tools.ids);
  }

  async openDisk(): Promise<Disk> {
    const device = this.record.boot === bootId() ? this.record.device : undefined;
    this.#disk ??= ImageDisk.existsIn(this.directory)
      ? await ImageDisk.reopen(this.directory, device)
      : folderDisk(this.directory);
    return this.#disk;
  }

  /** Starts the guest agent on whatever the disk holds. */
  async boot(oci: OciRuntime, cgroup: Cgroup, signal: AbortSignal): Promise<void> {
    const disk = await this.openDisk();
    this.#cgroup = cgroup;
    // With no `init`, a later agent knows to look for a guest that we had no time to record.
    Object.assign(this.record, {
      cgroup: cgroup.paths,
      boot: bootId(),
      device: disk.filesystem?.device,
      init: undefined,
    });
    this.#save();
    cgroup.create();
    this.#limitCgroup(this.record.limits);
    const pid = await this.#launch(oci, disk, signal);
    this.record.init = identify(pid);
    // No command can run before we return, and no later agent adopts it before it is saved, so this leaves no gap.
    await cgroup.add(pid);
    this.#save();
  }

  connect(): Promise<Duplex> {
    return connectUnix(join(this.directory, "guest.sock"), socketWithBorrowedReads());
  }

  async limit(limits: Limits): Promise<void> {
    if (isDeepStrictEqual(limits, this.record.limits)) return;
    this.#limitCgroup(limits);
    await this.#disk?.limit(limits.diskMb);
    this.record.limits = limits;
    this.#save();
  }

  measure(): Usage {
    return { ...measureProcesses(this.#cgroup, this.record.init?.pid), diskBytes: this.#disk?.usedBytes() };
  }

  async setFrozen(frozen: boolean): Promise<void> {
    const { init } = this.record;
    if (!init || !this.isAlive) return;
    if (this.#cgroup.has("freezer")) return this.#cgroup.setFrozen(frozen);
    await setTreeStopped(init.pid, frozen, async (pids, name) => {
      const kill = ["sh", "-c", `kill -${name.slice(3)} "$@" 2>/dev/null || true`, "sh", ...pids.map(String)];
      if (pids.length > 0) await this.tools.ids.runAsOwner(kill, { purpose: "signal the sandbox's processes" });
    });
  }

  setPaused(paused: boolean): void {
    this.file.write({ ...this.record, paused }, true);
    this.record.paused = paused;
  }

  async stop(): Promise<string | undefined> {
    const { init, boot } = this.record;
    const cause = this.#causeOfDeath();
    if (init && this.isAlive) {
      await this.setFrozen(false);
      await killAndWait(init);
    }
    // If we died before we learnt its pid, this ends it: an unclaimed guest leaves when its host hangs up.
    if (!init) (await this.connect().catch(() => undefined))?.destroy();
    if (boot === bootId()) await this.#cgroup.destroy();
    await this.tools.ids.remove(join(this.tools.runtimeState, this.key));
    const disk = this.#disk;
    this.#disk = undefined;
    this.#footprint = undefined;
    await disk?.close();
    return cause;
  }

  async destroy(): Promise<void> {
    await this.#disk?.abandon();
    await this.stop();
  }

  #limitCgroup({ cpus, memoryMb, processes }: Limits): void {
    this.#cgroup.limit({ cpus, memoryBytes: memoryMb * MiB, processes: processes + GUEST_THREADS });
  }

  #causeOfDeath(): string | undefined {
    if (this.record.boot !== bootId()) return "the host restarted";
    return reasonIn(this.#stderr()) || (this.#cgroup.oomKills() > 0 ? "it ran out of memory" : undefined);
  }

  async #launch(oci: OciRuntime, disk: Disk, signal: AbortSignal): Promise<number> {
    const { assets, stage, runtimeState } = this.tools;
    const { plan, runtime } = this.record;
    const binds = [
      { source: assets.path(runtime.id, "root"), target: RUNTIME_MOUNT, readOnly: true, hostOwned: false },
      ...plan.origin.image.hostMounts.map((shown) => ({ ...shown, readOnly: true, hostOwned: false })),
      ...plan.mounts.map(({ kind, ...bind }) =>
        kind === "bind"
          ? { ...bind, hostOwned: true }
          : { ...bind, source: volumeFolder(bind.source), hostOwned: false },
      ),
    ];
    const layers = plan.origin.image.layers.map((layer) => assets.path(layer, "root"));
    const options = { purpose: "start the container", signal };
    rmSync(join(this.directory, "pid"), { force: true });
    const listener = bareListener(join(this.directory, "guest.sock"));
    const launcher = await stage(
      { directory: this.directory, runtimeState, layers, disk, binds },
      (view) => {
        const cgroup = this.#cgroup;
        const config = ociConfig({ ...view, runtime, cgroup, cgroupsPath: oci.cgroupsPath(cgroup) });
        writeFileSync(join(this.directory, "config.json"), JSON.stringify(config));
        return oci.runCommand(this.key, view.bundle, view.runtimeState);
      },
      // The runtime gives these to the container's root user, so none may be the host's /dev/null.
      (argv, cwd) =>
        startTool(argv, ["pipe", "pipe", "pipe", listener], { ...options, cwd, env: oci.environment(cwd) }),
      (warning) => this.warnings.includes(warning) || this.warnings.push(warning),
    ).finally(() => closeSync(listener));
    launcher.stdin?.destroy();
    launcher.stdout?.destroy();
    this.#stderr = tailOf(launcher.stderr);
    // The guest agent inherits the pipe, so "close" comes only if there is no guest agent.
    const code = await awaitTool(launcher, "exit", options);
    if (code === 0) return Number(readFileSync(join(this.directory, "pid"), "latin1"));
    await new Promise((resolve) => setTimeout(resolve, 20));
    const failure = toolFailure(options.purpose, code, this.#stderr());
    throw blameFullDisk(this.directory, failure, "the host's disk has no room to start the container; free some space");
  }

  #save(): void {
    this.file.write(this.record);
  }
}
