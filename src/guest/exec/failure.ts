import { constants } from "node:os";
import { errnoOf, messageOf } from "../../wire/errors.js";
import type { Draft } from "../../wire/messages.js";

export type Failure = Draft<"core.exec.failed">;

const kinds: Record<string, readonly [kind: string, meaning: string]> = {
  ENOENT: ["not_found", "no such file or directory"],
  EACCES: ["permission_denied", "permission denied"],
  EPERM: ["permission_denied", "operation not permitted"],
  ENOEXEC: ["not_executable", "it is neither a program for this machine nor a script that starts with #!"],
  EISDIR: ["not_executable", "it is a directory"],
  ETXTBSY: ["not_executable", "it is still open for writing"],
  ENOTDIR: ["bad_cwd", "part of the path is not a directory"],
  E2BIG: ["bad_args", "the arguments and environment are too long; pass large data on stdin or in a file"],
  ELOOP: ["bad_args", "too many levels of symbolic links"],
  ENAMETOOLONG: ["bad_args", "the name is too long"],
  EFAULT: ["bad_args", "bad address"],
  EMFILE: ["resource_limit", "too many open files; end some commands"],
  ENFILE: ["resource_limit", "too many open files; end some commands"],
  EAGAIN: ["resource_limit", "the sandbox is at its process limit; kill some processes or raise the limit"],
  ENOMEM: ["out_of_memory", "the sandbox is out of memory; kill some processes or raise the limit"],
};

function errnoFields(error: unknown): { errno: number | null; errno_name: string | null } {
  const name = errnoOf(error) ?? null;
  return { errno: constants.errno[name as keyof typeof constants.errno] ?? null, errno_name: name };
}

/** Words `error` as `subject: reason`. The kind follows from the errno unless `overrides` gives one. */
export function failure(stage: string, subject: string, error: unknown, overrides: Partial<Failure> = {}): Failure {
  const [kind, meaning] = kinds[errnoOf(error) ?? ""] ?? ["other", messageOf(error)];
  return { kind, ...errnoFields(error), message: `${subject}: ${meaning}`, stage, ...overrides };
}
