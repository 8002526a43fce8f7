// The service's home. Its user may be hostile, so root follows no link in there.
import {
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  openSync,
  readdirSync,
  readFileSync,
  realpathSync,
  statSync,
} from "node:fs";
import { dirname, join, relative } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { homeUsedBy } from "../../linux/home.js";
import { identify, type ProcessIdentity } from "../../linux/processes.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { findUser, type User } from "./account.js";
import { selfAndAncestors } from "./package-copy.js";

const UNSEEN = ["ENOENT", "EACCES"];

/** Also for a folder that is yet to be made. */
export function withoutLinks(path: string): string {
  const existing = selfAndAncestors(path).find((folder) => existsSync(folder)) ?? "/";
  return join(realpathSync(existing), relative(existing, path));
}

/** Fails unless the home can be given to `name` with nothing lost. */
export async function checkHome(home: string, name: string): Promise<void> {
  const refuse = (why: string): never => {
    throw new HostlerError("conflict", `${why}, or set HOSTLER_HOME to a new folder`);
  };
  if (/[\p{Cc}:]/u.test(home)) refuse("the home's path has a colon or a control character; rename it");
  const [user, usedBy] = [await findUser(name), homeUsedBy(home)];
  if (usedBy !== undefined && usedBy !== user?.uid) {
    const owner = (await findUser(`${usedBy}`))?.name;
    const advice = owner ? `install with ${usedBy === 0 ? "--root" : `--user ${owner}`}` : "make that user again";
    refuse(
      `an agent of ${owner ?? `uid ${usedBy}`} has used ${home}, so its files have ids that ${name} cannot use; ${advice}`,
    );
  }
  for (const folder of selfAndAncestors(home)) {
    const stats = unless([...UNSEEN, "ENOTDIR"], () => statSync(folder));
    if (!stats) continue;
    if (!stats.isDirectory()) refuse(`${folder} is not a folder; move it away`);
    const search = stats.uid === user?.uid ? 0o100 : stats.gid === user?.gid ? 0o010 : 0o001;
    if (folder !== home && name !== "root" && !(stats.mode & search))
      refuse(`${name} may not enter ${folder}; allow that`);
  }
  if (usedBy !== undefined) return;
  const names = unless(UNSEEN, () => readdirSync(home))?.filter(
    (entry) => !/^(lost\+found|agent\.lo(g|ck))$/.test(entry),
  );
  if (names?.length && !names.includes("hostler.toml")) refuse(`${home} holds other things than a home does; empty it`);
}

function keepPrivate(path: string, mode: number, { uid, gid }: User): void {
  const fd = unless(["ENOENT", "ELOOP"], () => openSync(path, constants.O_NOFOLLOW | constants.O_NONBLOCK));
  if (fd === undefined) return;
  try {
    const stats = fstatSync(fd);
    // A file with a second name may be anybody's.
    if (!stats.isDirectory() && stats.nlink > 1) return;
    fchownSync(fd, uid, gid);
    fchmodSync(fd, mode);
  } finally {
    closeSync(fd);
  }
}

/** Makes the home, and the files in it that root may have written, their user's alone. */
export function secureHome(home: string, user: User): void {
  makeFoldersSync(dirname(home));
  makeFoldersSync(home, 0o700);
  keepPrivate(home, 0o700, user);
  for (const name of ["hostler.toml", "agent.lock", "agent.log"]) keepPrivate(join(home, name), 0o600, user);
}

/** The agent that has the home's lock, as the kernel tells it. The pid in that file may be stale, or a lie. */
export function lockHolder(home: string): ProcessIdentity | undefined {
  const lock = join(home, "agent.lock");
  const stats = unless(UNSEEN, () => statSync(lock, { bigint: true }));
  if (!stats) return undefined;
  const locks = readFileSync("/proc/locks", "latin1").matchAll(/^\d+: FLOCK +\w+ +WRITE (\d+) \w+:\w+:(\d+) /gm);
  const hasItOpen = (pid = ""): boolean =>
    (unless(UNSEEN, () => readdirSync(`/proc/${pid}/fd`)) ?? []).some((fd) => {
      const open = unless(UNSEEN, () => statSync(`/proc/${pid}/fd/${fd}`, { bigint: true }));
      return open?.ino === stats.ino && open.dev === stats.dev;
    });
  // On btrfs and overlays, the device in that table is not the one that stat gives.
  const [, pid] = [...locks].find(([, pid, inode]) => inode === `${stats.ino}` && hasItOpen(pid)) ?? [];
  return pid ? identify(Number(pid)) : undefined;
}
