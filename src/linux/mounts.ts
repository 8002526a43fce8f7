// Mounts held by descriptor. They are in no mount table until attached, and go when the last holder does.
import { closeSync, openSync } from "node:fs";
import { AT_FDCWD, libc, O_CLOEXEC, O_PATH, syscall } from "./libc.js";

const openTree = syscall("open_tree", 428, "long, const char *, long");
const moveMount = syscall("move_mount", 429, "long, const char *, long, const char *, long");
const fsopen = syscall("fsopen", 430, "const char *, long");
const fsconfig = syscall("fsconfig", 431, "long, long, const char *, const char *, long");
const fsmount = syscall("fsmount", 432, "long, long, long");
const fspick = syscall("fspick", 433, "long, const char *, long");
const mountSetattr = syscall("mount_setattr", 442, "long, const char *, long, void *, long");
const mountCall = libc("int mount(const char *, const char *, const char *, unsigned long, const char *)");
const unshare = libc("int unshare(int)");
const setns = libc("int setns(int, int)");
const fchdir = libc("int fchdir(int)");

const [OPEN_TREE_CLONE, AT_EMPTY_PATH, AT_RECURSIVE, MOVE_FROM_EMPTY_PATH] = [1, 0x1000, 0x8000, 4];
const [FSCONFIG_SET_FLAG, FSCONFIG_SET_STRING, FSCONFIG_CREATE, FS_CLOEXEC] = [0, 1, 6, 1];
const FSCONFIG_RECONFIGURE = 7;
const FSPICK_EMPTY_PATH = 8;
const [CLONE_FS, CLONE_NEWNS] = [0x200, 0x20000];
const ATTRIBUTE = { readOnly: 1n, noSuid: 2n, noDevices: 4n, noAtime: 0x10n, idMap: 0x100000n };

export const MountFlag = { readOnly: 1, noSuid: 2, noDevices: 4, remount: 32, recursive: 0x4000, private: 0x40000 };

export function mount(source: string, target: string, type: string, flags = 0, options = ""): void {
  mountCall(source, target, type, flags, options);
}

/** Opens the filesystem on a block device. If it is mounted elsewhere, this is another view of the same one. */
export async function openFilesystem(type: string, device: string, flags: readonly string[]): Promise<number> {
  const context = fsopen(type, FS_CLOEXEC);
  try {
    fsconfig(context, FSCONFIG_SET_STRING, "source", device, 0);
    for (const flag of flags) fsconfig(context, FSCONFIG_SET_FLAG, flag, null, 0);
    await fsconfig.async(context, FSCONFIG_CREATE, null, null, 0);
    return fsmount(context, FS_CLOEXEC, ATTRIBUTE.noDevices | ATTRIBUTE.noAtime);
  } finally {
    closeSync(context);
  }
}

/** Changes the filesystem itself, and so every mount of it. */
export async function addFilesystemFlag(mount: number, flag: string): Promise<void> {
  const context = fspick(mount, "", FS_CLOEXEC | FSPICK_EMPTY_PATH);
  try {
    fsconfig(context, FSCONFIG_SET_FLAG, flag, null, 0);
    await fsconfig.async(context, FSCONFIG_RECONFIGURE, null, null, 0);
  } finally {
    closeSync(context);
  }
}

/** A copy of the mounts at and below `path`, which later changes on the host do not reach. */
export function cloneTree(path: string, readOnly: boolean): number {
  const tree = openTree(AT_FDCWD, path, OPEN_TREE_CLONE | AT_RECURSIVE | O_CLOEXEC);
  try {
    const attributes = ATTRIBUTE.noDevices | (readOnly ? ATTRIBUTE.readOnly : 0n);
    setAttributes(tree, BigUint64Array.of(attributes, 0n, BigInt(MountFlag.private), 0n));
    return tree;
  } catch (error) {
    closeSync(tree);
    throw error;
  }
}

/** Makes a cloned tree's owners read the same inside a user namespace as they do on the host. */
export function mapOwners(tree: number, userNamespace: number): void {
  setAttributes(tree, BigUint64Array.of(ATTRIBUTE.idMap | ATTRIBUTE.noSuid, 0n, 0n, BigInt(userNamespace)));
}

function setAttributes(tree: number, attributes: BigUint64Array): void {
  mountSetattr(tree, "", AT_EMPTY_PATH | AT_RECURSIVE, attributes, attributes.byteLength);
}

export function attachTree(tree: number, target: string): void {
  moveMount(tree, "", AT_FDCWD, target, MOVE_FROM_EMPTY_PATH);
}

/**
 * Runs synchronous `work` with this thread in a new mount namespace. A child started there inherits it, and its
 * mounts go when that child does: the host never sees them, and a crash leaves none behind.
 */
export function inPrivateMounts<T>(work: () => T): T {
  const home = openSync("/proc/thread-self/ns/mnt", "r");
  const cwd = openSync(".", O_PATH);
  try {
    unshare(CLONE_FS | CLONE_NEWNS);
    try {
      mount("none", "/", "none", MountFlag.recursive | MountFlag.private);
      return work();
    } finally {
      returnTo(home, cwd);
    }
  } finally {
    closeSync(home);
    closeSync(cwd);
  }
}

function returnTo(namespace: number, cwd: number): void {
  try {
    unshare(CLONE_FS);
    setns(namespace, CLONE_NEWNS);
    fchdir(cwd);
  } catch {
    // Every path would mean something else from here on. Workloads survive us, so stopping is the safe course.
    process.abort();
  }
}
