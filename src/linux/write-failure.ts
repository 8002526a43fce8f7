// Why writing in a folder fails. SQLite says only "disk I/O error", and ENOSPC stands for both blocks and inodes.
import { rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, HostlerError, messageOf, unless } from "../wire/errors.js";

/** A failed operation removes what it had made, which frees about this many again. */
const FEW_INODES = 64;
const PROBE = ".write-test";
const PROBE_BYTES = 4096;
const STORAGE_ERRNO = /^(EROFS|ENOSPC|EDQUOT|EIO|EPERM|EACCES|SQLITE_(FULL|IOERR|READONLY|CANTOPEN))/;
const STORAGE_TEXT = /read-only file system|no space left|disk is full|has no room|disk quota/i;

/** Makes, writes and removes a file. Returns the cause and the way out if that fails, or is about to. */
export function whyUnwritable(folder: string): string | undefined {
  const disk = `the disk of ${folder}`;
  const failure = tryWriting(join(folder, PROBE));
  const errno = errnoOf(failure);
  if (errno === "EROFS")
    return `${disk} is read-only; look for disk errors in "dmesg", then mount it for writing and restart the agent`;
  if (errno === "EDQUOT") return `the quota on ${disk} is used up; remove files, or raise the quota`;
  if (isOutOfInodes(folder))
    return `${disk} has run out of inodes, as "df -i" shows; remove files, such as those of unused images`;
  if (errno === "ENOSPC") return `${disk} is full; free some space`;
  if (errno === "EACCES" || errno === "EPERM")
    return `this user may not write in ${folder}; check its owner, its mode and "lsattr -d"`;
  return failure ? `${disk} cannot be written (${messageOf(failure)}); look for disk errors in "dmesg"` : undefined;
}

/** Returns what to throw: the true cause if `error` is a failure to write and `folder` is to blame, or else `error`. */
export function explainWriteFailure(folder: string, error: unknown): unknown {
  const cause = error instanceof HostlerError ? (error.cause ?? error) : error;
  if (!STORAGE_ERRNO.test(errnoOf(cause) ?? "") && !STORAGE_TEXT.test(messageOf(error))) return error;
  // A guest's errors are about its own disk.
  if (error instanceof HostlerError && !["internal_error", "capacity_unavailable"].includes(error.code)) return error;
  const reason = whyUnwritable(folder);
  // A message that already blames a full disk also says what became of the operation.
  const isKnown = HostlerError.from(error).code === "capacity_unavailable" && reason?.endsWith("free some space");
  return reason && !isKnown ? new HostlerError("capacity_unavailable", reason, { cause: error }) : error;
}

/** A filesystem that makes inodes on demand, such as btrfs, reports a total of none. */
function isOutOfInodes(folder: string): boolean {
  const stats = unless(["ENOENT", "EIO", "EACCES"], () => statfsSync(folder));
  // XFS takes inodes from free blocks, so there both run out together.
  return stats !== undefined && stats.files > 0 && stats.ffree < FEW_INODES && stats.bavail > FEW_INODES;
}

function tryWriting(path: string): unknown {
  try {
    try {
      writeFileSync(path, Buffer.alloc(PROBE_BYTES, 1), { mode: 0o600, flush: true });
    } finally {
      rmSync(path, { force: true });
    }
    return undefined;
  } catch (error) {
    return error;
  }
}
