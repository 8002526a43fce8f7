// posix_spawn costs a third of child_process, and leaves waitpid(-1) to us, which an init process needs.
import { unless } from "../wire/errors.js";
import { libc, systemError } from "./libc.js";

const posixSpawn = libc("int posix_spawn(void *, const char *, void *, void *, const char **, const char **)");
const initActions = libc("int posix_spawn_file_actions_init(void *)");
const destroyActions = libc("int posix_spawn_file_actions_destroy(void *)");
const addDup = libc("int posix_spawn_file_actions_adddup2(void *, int, int)");
const addOpen = libc("int posix_spawn_file_actions_addopen(void *, int, const char *, int, unsigned int)");
const addChdir = libc("int posix_spawn_file_actions_addchdir_np(void *, const char *)");
const initAttributes = libc("int posix_spawnattr_init(void *)");
const setFlags = libc("int posix_spawnattr_setflags(void *, short)");
const setDefaultSignals = libc("int posix_spawnattr_setsigdefault(void *, void *)");
const setSignalMask = libc("int posix_spawnattr_setsigmask(void *, void *)");
const waitpid = libc("int waitpid(int, void *, int)");
const execve = libc("int execve(const char *, const char **, const char **)");
const signal = libc("long signal(int, long)");
const setrlimit = libc("int setrlimit(int, void *)");

const SETSIGDEF_SETSIGMASK_SETSID = 0x04 | 0x08 | 0x80;
const O_RDWR = 2;
const WNOHANG = 1;
/** Larger than any C library's opaque spawn structures. */
const OPAQUE_BYTES = 512;
const SIGNAL_SET_BYTES = 128;

export interface Program {
  path: string;
  argv: readonly string[];
  env: readonly string[];
}

export interface SpawnOptions extends Program {
  cwd: string;
  /** The child's descriptors from 0 up: one of ours, or a path that it opens. A terminal becomes its controlling one. */
  descriptors: readonly (number | string)[];
}

const actions = Buffer.alloc(OPAQUE_BYTES);
let attributes: Buffer | undefined;

/** A new session, with none of the signals that Node ignores or blocks. */
function cleanSlate(): Buffer {
  const made = Buffer.alloc(OPAQUE_BYTES);
  initAttributes(made);
  setDefaultSignals(made, Buffer.alloc(SIGNAL_SET_BYTES, 0xff));
  setSignalMask(made, Buffer.alloc(SIGNAL_SET_BYTES));
  setFlags(made, SETSIGDEF_SETSIGMASK_SETSID);
  return made;
}

/** Starts a session leader and returns its pid. The caller must reap it. */
export function spawn({ path, argv, env, cwd, descriptors }: SpawnOptions): number {
  attributes ??= cleanSlate();
  initActions(actions);
  try {
    addChdir(actions, cwd);
    descriptors.forEach((source, fd) => {
      if (typeof source === "string") addOpen(actions, fd, source, O_RDWR, 0);
      else addDup(actions, source, fd);
    });
    const pid = new Int32Array(1);
    const errno = posixSpawn(pid, path, actions, attributes, [...argv, null], [...env, null]);
    if (errno !== 0) throw systemError(errno, "posix_spawn");
    return pid[0] ?? 0;
  } finally {
    destroyActions(actions);
  }
}

export interface ExitStatus {
  /** -1 after a signal. */
  code: number;
  signal?: number;
}

/** Collects every child that has ended, adopted orphans included. */
export function* reap(): Generator<[pid: number, status: ExitStatus]> {
  const word = new Int32Array(1);
  for (;;) {
    const pid = waitpid.unchecked(-1, word, WNOHANG);
    if (pid <= 0) return;
    const status = word[0] ?? 0;
    yield [pid, status & 0x7f ? { code: -1, signal: status & 0x7f } : { code: (status >> 8) & 0xff }];
  }
}

/** In the order of their numbers. */
export const RLIMIT_NAMES: readonly string[] =
  "cpu fsize data stack core rss nproc nofile memlock as locks sigpending msgqueue nice rtprio rttime".split(" ");

export function setOwnLimit(name: string, soft: bigint, hard: bigint): void {
  setrlimit(RLIMIT_NAMES.indexOf(name), BigUint64Array.of(soft, hard));
}

/** Replaces this process. `lastly` runs when nothing but the exec is left, so it may take away memory and files. */
export function becomeProgram({ path, argv, env }: Program, lastly: () => void): never {
  const [SIGPIPE, SIGXFSZ, SIG_DFL] = [13, 25, 0];
  for (const ignoredByNode of [SIGPIPE, SIGXFSZ]) signal(ignoredByNode, SIG_DFL);
  const [args, variables] = [
    [...argv, null],
    [...env, null],
  ];
  // Binds the function while memory can still be had.
  unless(["ENOENT"], () => execve("", args, variables));
  lastly();
  execve(path, args, variables);
  throw systemError(0, "execve");
}
