import { closeSync, constants, openSync, readSync, writeSync } from "node:fs";
import { unless } from "../wire/errors.js";
import { ioctl, libc, O_CLOEXEC, syscall } from "./libc.js";

const pipe2 = libc("int pipe2(void *, int)");
const fcntl = libc("int fcntl(int, int, long)");
const fallocate = libc("int fallocate(int, int, long, long)");
const flock = libc("int flock(int, int)");
const memfdCreate = libc("int memfd_create(const char *, unsigned int)");
const syncfs = libc("int syncfs(int)");
const pidfdOpen = syscall("pidfd_open", 434, "long, long");
const pidfdGetfd = syscall("pidfd_getfd", 438, "long, long, long");

const F_SETFD = 2;
const F_SETFL = 4;
const FIONREAD = 0x541b;
const FLUSH_EVERY_MS = 1000;
const LOCK_EXCLUSIVE_NOW = 2 | 4;
const MFD_CLOEXEC = 1;

export function pipe(): { read: number; write: number } {
  const ends = new Int32Array(2);
  pipe2(ends, O_CLOEXEC);
  return { read: ends[0] ?? -1, write: ends[1] ?? -1 };
}

export function setNonBlocking(fd: number): void {
  fcntl(fd, F_SETFL, constants.O_NONBLOCK);
}

/** Asks for SIGIO whenever something happens on `fd`. It stays non-blocking. */
export function signalOnActivity(fd: number): void {
  const [F_SETOWN, O_ASYNC] = [8, 0o20000];
  fcntl(fd, F_SETOWN, process.pid);
  fcntl(fd, F_SETFL, constants.O_NONBLOCK | O_ASYNC);
}

export function keepAcrossExec(fd: number): void {
  fcntl(fd, F_SETFD, 0);
}

export function unreadBytes(fd: number): number {
  const count = new Int32Array(1);
  ioctl(fd, FIONREAD, count);
  return count[0] ?? 0;
}

/** A nameless file that holds `content`, to hand a child what must not show in its arguments. */
export function memoryFile(content: string): number {
  const fd = memfdCreate("hostler", MFD_CLOEXEC);
  writeSync(fd, content, 0);
  return fd;
}

/** A copy of a descriptor that another process of ours has open. */
export function copyDescriptor(pid: number, fd: number): number {
  const holder = pidfdOpen(pid, 0);
  try {
    return pidfdGetfd(holder, fd, 0);
  } finally {
    closeSync(holder);
  }
}

/** Takes a lock that the kernel frees when this process ends, however it ends. Undefined if another holds it. */
export function tryLock(path: string): number | undefined {
  const fd = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
  if (unless(["EAGAIN"], () => flock(fd, LOCK_EXCLUSIVE_NOW)) === 0) return fd;
  closeSync(fd);
  return undefined;
}

/** Sets blocks aside for a file to grow into, as far as its filesystem can. Its size stays. */
export function reserveBlocks(fd: number, bytes: number): void {
  const KEEP_SIZE = 1;
  fallocate.unchecked(fd, KEEP_SIZE, 0, bytes);
}

/** Writes out the whole filesystem that `path` is on. */
export async function syncFilesystemAt(path: string): Promise<void> {
  const fd = openSync(path, "r");
  await syncfs.async(fd).finally(() => closeSync(fd));
}

/** Keeps writing that filesystem out while `work` fills it, which leaves little for the sync that follows. */
export async function flushingDuring<T>(path: string, work: () => Promise<T>): Promise<T> {
  let flush: Promise<void> | undefined;
  const timer = setInterval(() => {
    flush ??= syncFilesystemAt(path).then(() => {
      flush = undefined;
    });
    // A write error is reported only once, so this one is kept for the end.
    flush.catch(() => {});
  }, FLUSH_EVERY_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
    await flush;
  }
}

const scratch = Buffer.allocUnsafeSlow(16_384);

/** Rereads a small /proc or cgroup file through a descriptor that stays open: one system call instead of four. */
export function reread(fd: number): string {
  return scratch.toString("latin1", 0, readSync(fd, scratch, 0, scratch.length, 0));
}

/** The number after `key` in a file of `key value` lines. */
export function keyedNumber(content: string, key: string): number | undefined {
  const at = content.startsWith(`${key} `) ? 0 : content.indexOf(`\n${key} `) + 1 || -1;
  return at < 0 ? undefined : Number.parseInt(content.slice(at + key.length + 1, at + key.length + 40), 10);
}
