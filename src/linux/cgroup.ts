import { closeSync, openSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { until } from "../wire/deadline.js";
import { errnoOf, unless } from "../wire/errors.js";
import type { CgroupPaths, Controller } from "./cgroup-layout.js";
import { keyedNumber, reread } from "./descriptors.js";
import { makeFoldersSync } from "./folders.js";
import { sendSignal } from "./processes.js";

const CPU_PERIOD_MICROS = 100_000;
const GONE = ["ENOENT", "ENODEV"];

/** One that is absent is left as it is. */
export interface CgroupLimits {
  memoryBytes: number | undefined;
  cpus: number | undefined;
  processes: number | undefined;
}

/** One workload's cgroup, on v1 or v2. Whatever concerns a controller that we lack is left undone. */
export class Cgroup {
  /** Files that are sampled every second stay open. */
  readonly #sampled = new Map<string, number>();

  constructor(readonly paths: CgroupPaths) {}

  static beneath({ version, controllers, everywhere }: CgroupPaths, name: string): Cgroup {
    return new Cgroup({
      version,
      controllers: Object.fromEntries(Object.entries(controllers).map(([key, base]) => [key, join(base, name)])),
      everywhere: everywhere.map((base) => join(base, name)),
    });
  }

  has(controller: Controller): boolean {
    return this.paths.controllers[controller] !== undefined;
  }

  create(): void {
    for (const directory of this.#directories) makeFoldersSync(directory);
  }

  /** The kernel takes milliseconds over this, hence the thread pool. */
  async add(pid: number): Promise<void> {
    await Promise.all(this.#directories.map((directory) => writeFile(join(directory, "cgroup.procs"), `${pid}`)));
  }

  limit({ memoryBytes, cpus, processes }: CgroupLimits): void {
    if (processes) this.#write("pids", "pids.max", processes);
    if (memoryBytes) this.#limitMemory(memoryBytes);
    if (!cpus) return;
    const quota = Math.max(1000, Math.round(cpus * CPU_PERIOD_MICROS));
    if (this.paths.version === 2) this.#write("cpu", "cpu.max", `${quota} ${CPU_PERIOD_MICROS}`);
    // v1 refuses a quota above an ancestor's, which then holds us to less anyway.
    else unless(["EINVAL"], () => this.#write("cpu", "cpu.cfs_quota_us", quota));
  }

  cpuSeconds(): number | undefined {
    if (this.paths.version === 2) return scaled(keyedNumber(this.#sample("cpuacct", "cpu.stat"), "usage_usec"), 1e-6);
    return scaled(Number.parseInt(this.#sample("cpuacct", "cpuacct.usage"), 10), 1e-9);
  }

  /** What the kernel could not simply drop: anonymous and shared memory, without the page cache. */
  memoryBytes(): number | undefined {
    const stat = this.#sample("memory", "memory.stat");
    const anonymous = keyedNumber(stat, this.paths.version === 2 ? "anon" : "rss");
    return anonymous === undefined ? undefined : anonymous + (keyedNumber(stat, "shmem") ?? 0);
  }

  /** The file with the `oom_kill` count. */
  get memoryEventsFile(): string {
    return this.paths.version === 2 ? "memory.events" : "memory.oom_control";
  }

  oomKills(): number {
    return keyedNumber(this.#read("memory", this.memoryEventsFile), "oom_kill") ?? 0;
  }

  async setFrozen(frozen: boolean): Promise<void> {
    const [file, value] =
      this.paths.version === 2 ? ["cgroup.freeze", Number(frozen)] : ["freezer.state", frozen ? "FROZEN" : "THAWED"];
    await until({ ms: 30_000, waitingFor: "the workload's processes to freeze" }, () => {
      // v1 may need asking again while processes are being born.
      unless(GONE, () => this.#write("freezer", file, value));
      return (
        !frozen || /^(frozen 1|FROZEN)$/m.test(this.#read("freezer", this.paths.version === 2 ? "cgroup.events" : file))
      );
    });
  }

  /** Kills whatever is still inside, and removes the cgroup. One that is gone already is fine. */
  async destroy(): Promise<void> {
    this.release();
    await until({ ms: 60_000, waitingFor: "the workload's processes to end" }, async () => {
      const left = this.paths.everywhere.filter((directory) => !removeOrKill(directory));
      // On v1 a frozen process does not die until it thaws.
      if (left.length > 0) await this.setFrozen(false);
      return left.length === 0;
    });
  }

  release(): void {
    for (const fd of this.#sampled.values()) closeSync(fd);
    this.#sampled.clear();
  }

  get #directories(): string[] {
    return [...new Set(Object.values(this.paths.controllers))];
  }

  #limitMemory(bytes: number): void {
    // The swap files exist only where the kernel accounts for swap.
    const optional = ["ENOENT", "EACCES"];
    if (this.paths.version === 2) {
      this.#write("memory", "memory.max", bytes);
      unless(optional, () => this.#write("memory", "memory.swap.max", 0));
      return;
    }
    unless(optional, () => this.#write("memory", "memory.memsw.limit_in_bytes", -1));
    this.#write("memory", "memory.limit_in_bytes", bytes);
    unless(optional, () => this.#write("memory", "memory.memsw.limit_in_bytes", bytes));
  }

  #write(controller: Controller, file: string, value: string | number): void {
    const directory = this.paths.controllers[controller];
    if (directory) writeFileSync(join(directory, file), `${value}`);
  }

  #read(controller: Controller, file: string): string {
    const directory = this.paths.controllers[controller];
    return (directory && unless(GONE, () => readFileSync(join(directory, file), "latin1"))) ?? "";
  }

  #sample(controller: Controller, file: string): string {
    const directory = this.paths.controllers[controller];
    const fd = this.#sampled.get(file) ?? (directory && unless(GONE, () => openSync(join(directory, file), "r")));
    if (typeof fd !== "number") return "";
    this.#sampled.set(file, fd);
    return unless(GONE, () => reread(fd)) ?? "";
  }
}

function scaled(value: number | undefined, factor: number): number | undefined {
  return value === undefined || Number.isNaN(value) ? undefined : value * factor;
}

function removeOrKill(directory: string): boolean {
  try {
    unless(["ENOENT"], () => rmdirSync(directory));
    return true;
  } catch (error) {
    if (errnoOf(error) !== "EBUSY") throw error;
    const members = unless(GONE, () => readFileSync(join(directory, "cgroup.procs"), "latin1")) ?? "";
    for (const pid of members.split("\n").map(Number)) if (pid > 0) sendSignal(pid, "SIGKILL");
    return false;
  }
}
