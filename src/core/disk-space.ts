// Shares out the free space of the home's disk. Workloads' disks are sparse, and may add up to more than it has.
import { MiB } from "../wire/limits.js";
import type { DiskTrouble } from "./driver.js";
import { pauseForDisk } from "./operations/pause-for-disk.js";
import type { Core } from "./parts.js";
import type { Tether, Workload } from "./workload.js";

/** No workload is allowed this last part: it is for the agent's records, and for what filesystems need besides data. */
const FLOOR_BYTES = 96 * MiB;
/** A workload that has just grown by this much stops this far above the floor, which leaves that to its neighbours. */
const NEIGHBOURS_BYTES = 224 * MiB;
/** An allowance holds without the agent. This many workloads can use all of theirs at once and not reach the floor. */
const WRITERS = 2;
/** With more than this to spare, what a workload writes is not held against it later. */
const PLENTY_BYTES = 1024 * MiB;
/** With less than this to spare, a sandbox that writes past its allowance is paused, once it has taken `GRACE_BYTES`. */
const PAUSE_BELOW_BYTES = 160 * MiB;
const GRACE_BYTES = 32 * MiB;
/** The gap between the two keeps the warning from coming and going. */
const WARN_BYTES = { below: 32 * MiB, until: 48 * MiB };
/** The next check comes before writes at this rate could use up what is spare. */
const FASTEST_BYTES_PER_MS = 8 * MiB;
const CHECK_MS = { least: 20, most: 1000 };
const GUEST_REMINDER_MS = 5000;

const MESSAGES: Record<DiskTrouble | "short", string> = {
  short: "the host's disk is nearly full, so it can write little or nothing more; remove files in it, or on the host",
  stalled: "the host's disk is full, so it waits with its writes kept; free some space on the host",
  damaged: "its disk has had errors, as the host's was full or is failing; check its newest files, and restart it",
};

interface Account {
  /** What it used when the host last had plenty. */
  baseline: number;
  /** Its unbounded writes, when the host last had enough. */
  written: number | undefined;
  /** What it used when it was last flushed. */
  flushed: number;
  isShort: boolean;
  trouble: DiskTrouble | undefined;
  /** The last allowance that its guest was told of, unless that was no limit. */
  told: { tether: Tether; bytes: number; at: number } | undefined;
}

interface Reading {
  workload: Workload;
  tether: Tether;
  account: Account;
  usedBytes: number;
  pendingBytes: number;
}

export class DiskSpace {
  readonly #accounts = new WeakMap<Workload, Account>();
  #pendingBytes = 0;
  /** What was spare when the accounts' `written` were taken. */
  #markedSpare: number | undefined;
  #inspectedAt = 0;
  #isFlushing = false;
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(private readonly core: () => Core) {}

  /** For a workload that has just begun to run. It reads no other, so a create costs the same on a crowded host. */
  add(workload: Workload): void {
    const spare = this.#spareBytes();
    this.#guarded(workload, () => {
      for (const reading of this.#read(workload)) this.#allow(reading, spare - reading.pendingBytes);
    });
    this.#schedule(spare, 0);
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
  }

  #check(): void {
    const began = performance.now();
    this.#timer = undefined;
    const running = this.core()
      .registry.all()
      .filter(({ tether }) => tether);
    const readings = running.flatMap((workload) => this.#guarded(workload, () => this.#read(workload)) ?? []);
    this.#pendingBytes = readings.reduce((sum, { pendingBytes }) => sum + pendingBytes, 0);
    if (running.length === 0) return;
    // Read last: data that is written out meanwhile then counts twice, rather than not at all.
    const spare = this.#spareBytes();
    const inspect = began - this.#inspectedAt >= CHECK_MS.most / 2;
    if (inspect) this.#inspectedAt = began;
    for (const reading of readings) {
      this.#guarded(reading.workload, () => {
        const { footprint } = reading.tether.machine;
        if (inspect) reading.account.trouble = footprint?.trouble();
        this.#allow(reading, spare);
        if (inspect) footprint?.reclaim?.();
      });
    }
    this.#guarded(undefined, () => this.#pauseFiller(readings, spare));
    if (inspect && spare < NEIGHBOURS_BYTES) void this.#flush(readings);
    this.#schedule(spare, performance.now() - began);
  }

  #schedule(spare: number, tookMs: number): void {
    if (this.#timer || this.#isClosed) return;
    // On a crowded host, the checks take at most a tenth of the agent's time.
    const ms = Math.min(CHECK_MS.most, Math.max(CHECK_MS.least, 10 * tookMs, spare / FASTEST_BYTES_PER_MS));
    this.#timer = setTimeout(() => this.#check(), ms).unref();
  }

  #spareBytes(): number {
    const free = this.#guarded(undefined, () => this.core().capacity.freeDiskBytes) ?? Number.POSITIVE_INFINITY;
    return free - this.#pendingBytes - FLOOR_BYTES;
  }

  #read(workload: Workload): Reading[] {
    const { tether } = workload;
    const usage = tether?.guest.channel.isOpen ? tether.machine.footprint?.measure() : undefined;
    if (!tether || !usage) return [];
    const account = this.#accounts.get(workload) ?? {
      baseline: usage.usedBytes,
      written: undefined,
      flushed: 0,
      isShort: false,
      trouble: undefined,
      told: undefined,
    };
    this.#accounts.set(workload, account);
    return [{ workload, tether, account, ...usage }];
  }

  #allow(reading: Reading, spare: number): void {
    const { workload, tether, account, usedBytes } = reading;
    account.baseline = spare > PLENTY_BYTES ? usedBytes : Math.min(account.baseline, usedBytes);
    const growth = Math.min(usedBytes - account.baseline, NEIGHBOURS_BYTES);
    const bytes = Math.floor(Math.max(0, spare - growth) / WRITERS);
    const isLimited = tether.machine.footprint?.allow(bytes) || this.#tellGuest(reading, bytes);
    const ownRoom = workload.record.spec.limits.diskMb * MiB - usedBytes;
    account.isShort = isLimited && bytes < Math.min(ownRoom, account.isShort ? WARN_BYTES.until : WARN_BYTES.below);
    this.#report(workload, account.trouble ?? (account.isShort ? "short" : undefined));
  }

  /** A guest with a kernel of its own keeps to its allowance by itself. One that does not is paused. */
  #tellGuest({ workload, tether, account }: Reading, bytes: number): boolean {
    const { machine, guest } = tether;
    if (!machine.ownsKernel || !guest.channel.has("disk_allowance")) return false;
    const told = account.told?.tether === tether ? account.told : undefined;
    const at = performance.now();
    if (bytes >= workload.record.spec.limits.diskMb * MiB) {
      if (told) guest.channel.notify("hostler.disk.allow", {});
      account.told = undefined;
    } else if (!told || Math.abs(bytes - told.bytes) > told.bytes / 8 + MiB || at - told.at > GUEST_REMINDER_MS) {
      guest.channel.notify("hostler.disk.allow", { bytes });
      account.told = { tether, bytes, at };
    }
    return true;
  }

  #report(workload: Workload, state: keyof typeof MESSAGES | undefined): void {
    const message = state && MESSAGES[state];
    if (message === workload.diskTrouble) return;
    workload.diskTrouble = message;
    const type = state === "damaged" ? "sandbox.disk_error" : state ? "sandbox.disk_full" : "sandbox.disk_ok";
    this.core().events.publish(type, workload.id, message);
  }

  /** For writes that no allowance bounds. An instance is never paused: it gets the filesystem's own error. */
  #pauseFiller(readings: Reading[], spare: number): void {
    if (spare > PLENTY_BYTES) {
      this.#markedSpare = undefined;
      return;
    }
    const fall = (this.#markedSpare ?? Number.NEGATIVE_INFINITY) - spare;
    if (spare < PAUSE_BELOW_BYTES && fall >= 0 && fall < GRACE_BYTES) return;
    let filler: { workload: Workload; bytes: number } | undefined;
    for (const { workload, tether, account } of readings) {
      if (workload.record.kind !== "sandbox") continue;
      const written = tether.machine.footprint?.unboundedWrites() ?? 0;
      const bytes = written - (account.written ?? written);
      account.written = written;
      if (bytes > (filler?.bytes ?? 0)) filler = { workload, bytes };
    }
    this.#markedSpare = spare;
    // If no sandbox accounts for much of the fall, something else on the host is filling the disk.
    if (spare < PAUSE_BELOW_BYTES && fall > 0 && filler && filler.bytes >= Math.max(GRACE_BYTES / 2, fall / 4))
      pauseForDisk(this.core(), filler.workload);
  }

  /** Gives cached writes their place on the host while it has one. One at a time, to leave the thread pool free. */
  async #flush(readings: Reading[]): Promise<void> {
    if (this.#isFlushing) return;
    this.#isFlushing = true;
    for (const { workload, tether, account, usedBytes } of readings) {
      if (workload.tether !== tether || usedBytes === account.flushed) continue;
      account.flushed = usedBytes;
      // A failure shows as the disk's trouble.
      await tether.machine.footprint?.flush?.().catch(() => {});
    }
    this.#isFlushing = false;
  }

  /** A machine that has just died must not end the checks of the others. */
  #guarded<T>(workload: Workload | undefined, work: () => T): T | undefined {
    try {
      return work();
    } catch (err) {
      this.core().log.debug({ err, subject: workload?.id }, "could not check disk space");
      return undefined;
    }
  }
}
