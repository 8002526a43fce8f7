import { abortError } from "../wire/deadline.js";
import { type ErrorCode, errnoOf, HostlerError } from "../wire/errors.js";

const DENIED = "the agent may not touch it; check its owner and mode";
const BUSY = "it is in use; stop the server and try again";

/** The codes are those of a guest's files. The words are ours, because Node's name paths of the host. */
const meanings: Record<string, [ErrorCode, string]> = {
  ENOENT: ["not_found", "there is no such file or folder; check the path"],
  EEXIST: ["conflict", "it exists already; remove it or choose another name"],
  ENOTEMPTY: ["conflict", "the folder is not empty; empty it or choose another name"],
  EBUSY: ["conflict", BUSY],
  ETXTBSY: ["conflict", BUSY],
  EAGAIN: ["conflict", "it kept changing; try again"],
  EACCES: ["forbidden", DENIED],
  EPERM: ["forbidden", DENIED],
  EROFS: ["forbidden", "the filesystem is read-only; mount it for writing"],
  ENOSPC: ["limit_exceeded", "the disk is full; free some space"],
  EDQUOT: ["limit_exceeded", "the disk quota is used up; remove files or raise it"],
  EMFILE: ["limit_exceeded", "the agent has too many files open; try again, or raise its limit"],
  EIO: ["internal_error", "the disk reported an error; see the kernel's log"],
  ENOSYS: ["unsupported", "openat2 is not available; run the agent on Linux 5.12 or later, and allow that call"],
  EISDIR: ["invalid_request", "it is a folder; name a file"],
  ENOTDIR: ["invalid_request", "a part of the path is not a folder; check the path"],
  ELOOP: ["invalid_request", "its links go round in a loop; remove one of them"],
  ENAMETOOLONG: ["invalid_request", "the name is too long; use a shorter one"],
  EXDEV: ["invalid_request", "the two places are on different filesystems; copy and delete instead"],
  EINVAL: ["invalid_request", "the filesystem refuses it; check the name, and that no folder goes into itself"],
};

/** `action` completes "cannot ...", in the caller's terms. */
export function fileFailure(error: unknown, action: string): HostlerError {
  const errno = errnoOf(error);
  if (!errno?.match(/^E[A-Z0-9]+$/)) return HostlerError.from(error);
  const [code, meaning] = meanings[errno] ?? ["invalid_request", `the system answered ${errno}; check the path`];
  return new HostlerError(code, `cannot ${action}: ${meaning}`, { cause: error, details: { errno } });
}

/** For what we notice before the kernel would. */
export function asErrno(code: string): Error {
  return Object.assign(new Error(code), { code });
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal);
}
