// What an init process does to its machine.
import { closeSync, openSync } from "node:fs";
import { ioctl, libc, prctl } from "./libc.js";

const sethostname = libc("int sethostname(const char *, size_t)");
const clockSettime = libc("int clock_settime(int, void *)");
const sync = libc("void sync()");
const reboot = libc("int reboot(int)");

const PR_SET_DUMPABLE = 4;
const PR_SET_CHILD_SUBREAPER = 36;
const CLOCK_REALTIME = 0;
const RNDADDENTROPY = 0x40085203;
const RNDRESEEDCRNG = 0x5207;
const RB_AUTOBOOT = 0x01234567;

export function setHostname(name: string): void {
  sethostname(name, Buffer.byteLength(name));
}

export function setClock(unixNanos: bigint): void {
  clockSettime(CLOCK_REALTIME, BigUint64Array.of(unixNanos / 1_000_000_000n, unixNanos % 1_000_000_000n));
}

/** Mixes `entropy` into the kernel's generator and makes it take effect at once. */
export function reseedKernel(entropy: Uint8Array): void {
  const fd = openSync("/dev/urandom", "w");
  try {
    const sizes = new Uint8Array(Int32Array.of(entropy.length * 8, entropy.length).buffer);
    ioctl(fd, RNDADDENTROPY, Buffer.concat([sizes, entropy]));
    ioctl(fd, RNDRESEEDCRNG, null);
  } finally {
    closeSync(fd);
  }
}

export async function syncAllFilesystems(): Promise<void> {
  await sync.async();
}

/** QEMU runs with -no-reboot, so a reset ends it. Unlike a power-off, that needs no ACPI. */
export function haltMachine(): void {
  reboot(RB_AUTOBOOT);
}

/** Makes orphans ours to reap, and keeps our memory and descriptors from the children's debuggers. */
export function becomeKeeper(): void {
  prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
  prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
}
