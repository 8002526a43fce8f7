// Raw system calls change the calling thread alone, where the C library's wrappers would change every thread.
import { prctl, syscall } from "./libc.js";

const setgroups = syscall("setgroups", { x64: 116, arm64: 159 }, "long, void *");
const setresuid = syscall("setresuid", { x64: 117, arm64: 147 }, "long, long, long");
const setresgid = syscall("setresgid", { x64: 119, arm64: 149 }, "long, long, long");
const capget = syscall("capget", { x64: 125, arm64: 90 }, "void *, void *");
const capset = syscall("capset", { x64: 126, arm64: 91 }, "void *, void *");

const PR_CAPBSET_DROP = 24;
const CAPABILITY_VERSION_3 = 0x20080522;
export const CAP_SYS_MODULE = 16;
export const CAP_SYS_ADMIN = 21;

const own = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };

export interface Credentials {
  uid: number;
  gid: number;
  groups: readonly number[];
}

/** Runs synchronous `work` as another user. What it spawns stays that user for good. */
export function asUser<T>({ uid, gid, groups }: Credentials, work: () => T): T {
  const extraGroups = groups.filter((group) => group !== gid);
  if (uid === own.uid && gid === own.gid && extraGroups.length === 0) return work();
  const undo: (() => void)[] = [];
  try {
    setgroups(groups.length, Int32Array.from(groups));
    undo.unshift(() => setgroups(0, null));
    setresgid(gid, gid, own.gid);
    undo.unshift(() => setresgid(own.gid, own.gid, own.gid));
    // The saved id is our way back. An exec overwrites it, so the child has none.
    setresuid(uid, uid, own.uid);
    undo.unshift(() => setresuid(own.uid, own.uid, own.uid));
    return work();
  } finally {
    for (const step of undo) step();
  }
}

/** Keeps one of the first 32 capabilities from everything that this thread starts. */
export function withholdCapability(capability: number): void {
  prctl(PR_CAPBSET_DROP, capability, 0, 0, 0);
}

/** Gives up one of the first 32 capabilities on this thread. */
export function dropCapability(capability: number): void {
  const header = Int32Array.of(CAPABILITY_VERSION_3, 0);
  const sets = new Int32Array(6);
  capget(header, sets);
  capset(
    header,
    sets.map((bits, index) => (index < 3 ? bits & ~(1 << capability) : bits)),
  );
}
