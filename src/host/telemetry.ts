// What the host is doing, as far as that can be measured. A field that cannot be is absent.
import { readFileSync } from "node:fs";
import { statfs } from "node:fs/promises";
import { cpus, hostname, totalmem, uptime } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { availableMemoryBytes } from "../linux/memory.js";
import { unescaped } from "../linux/mount-table.js";
import { within } from "../wire/deadline.js";
import { MiB } from "../wire/limits.js";

const CPU_WINDOW_MS = { least: 200, most: 120_000 };
const DISK_MS = 2000;
const MOST_DISKS = 64;
const NETWORK_OR_POOLED = /^(nfs4?|cifs|smb3|ceph|zfs|virtiofs|9p)$/;

export interface DiskSpace {
  totalMb: number;
  freeMb: number;
}

export interface HostSample {
  hostname: string | undefined;
  cpuPercent: number | undefined;
  cpuCores: number | undefined;
  memoryTotalMb: number;
  memoryUsedMb: number | undefined;
  uptimeSeconds: number;
  disks: (DiskSpace & { mount: string })[];
}

interface CpuTimes {
  at: number;
  busy: number;
  all: number;
}

function cpuTimes(): CpuTimes {
  const ticks = readFileSync("/proc/stat", "latin1").split("\n", 1)[0]?.match(/\d+/g)?.slice(0, 8).map(Number) ?? [];
  const all = ticks.reduce((sum, each) => sum + each, 0);
  return { at: performance.now(), all, busy: all - (ticks[3] ?? 0) - (ticks[4] ?? 0) };
}

/** The root, and each other real filesystem once. */
export function diskMounts(table: string): string[] {
  const byDevice = new Map<string, string>();
  for (const line of table.split("\n")) {
    const [device = "", escaped = "", type = ""] = line.split(" ");
    const mount = unescaped(escaped);
    const real = (device.startsWith("/dev/") && type !== "squashfs") || NETWORK_OR_POOLED.test(type);
    if (mount === "/" || (real && !byDevice.has(device))) byDevice.set(device, mount);
  }
  return [...new Set(["/", ...byDevice.values()])].slice(0, MOST_DISKS);
}

export class Telemetry {
  #last = cpuTimes();
  /** A dead network mount keeps a thread for each question, so it is asked only one at a time. */
  readonly #asking = new Map<string, Promise<DiskSpace>>();

  async sample(): Promise<HostSample> {
    const measured = diskMounts(readFileSync("/proc/self/mounts", "utf8")).map(async (mount) => {
      const space = await this.space(mount);
      return space ? [{ mount, ...space }] : [];
    });
    const usedBytes = totalmem() - availableMemoryBytes();
    return {
      hostname: hostname() || undefined,
      cpuPercent: await this.#cpuPercent(),
      cpuCores: cpus().length || undefined,
      memoryTotalMb: Math.floor(totalmem() / MiB),
      memoryUsedMb: Number.isNaN(usedBytes) ? undefined : Math.floor(usedBytes / MiB),
      uptimeSeconds: Math.floor(uptime()),
      disks: (await Promise.all(measured)).flat(),
    };
  }

  /** Of the filesystem that `path` is on. */
  space(path: string): Promise<DiskSpace | undefined> {
    const asked =
      this.#asking.get(path) ??
      statfs(path)
        .then(({ blocks, bavail, bsize }) => ({
          totalMb: Math.floor((blocks * bsize) / MiB),
          freeMb: Math.floor((bavail * bsize) / MiB),
        }))
        .finally(() => this.#asking.delete(path));
    this.#asking.set(path, asked);
    return within({ ms: DISK_MS, waitingFor: path }, asked).catch(() => undefined);
  }

  /** Since the last sample, if that was neither too near nor too long ago. */
  async #cpuPercent(): Promise<number | undefined> {
    const start = performance.now() - this.#last.at > CPU_WINDOW_MS.most ? cpuTimes() : this.#last;
    await sleep(Math.max(0, start.at + CPU_WINDOW_MS.least - performance.now()));
    this.#last = cpuTimes();
    const all = this.#last.all - start.all;
    return all > 0
      ? Math.min(100, Math.max(0, Math.round((1000 * (this.#last.busy - start.busy)) / all) / 10))
      : undefined;
  }
}
