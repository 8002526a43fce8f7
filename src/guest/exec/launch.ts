import { accessSync, closeSync, constants, openSync, statSync, writeSync } from "node:fs";
import type { Account } from "../../linux/accounts.js";
import { asUser } from "../../linux/credentials.js";
import { reread } from "../../linux/descriptors.js";
import { systemError } from "../../linux/libc.js";
import { type Program, spawn } from "../../linux/spawn.js";
import { errnoOf, messageOf } from "../../wire/errors.js";
import type { Payload } from "../../wire/messages.js";
import type { Defaults } from "../defaults.js";
import { type Failure, failure } from "./failure.js";
import { rlimitProblem, throughTrampoline } from "./rlimits.js";
import { Stdio } from "./stdio.js";

export type ExecRequest = Payload<"core.exec.request">;

const [ENOENT, ENOTDIR, EISDIR] = [2, 20, 21];

/** Starts what `request` describes, or says exactly which part of it cannot be had. */
export function launch(request: ExecRequest, defaults: Defaults): { pid: number; stdio: Stdio } | Failure {
  const { cmd, args, env, cwd, tty, rows, cols, stdin, rlimits } = request;
  if ([cmd, ...args, ...env, cwd ?? ""].some((text) => text.includes("\0"))) {
    return { kind: "bad_args", message: "a command, argument or variable holds a NUL byte; pass binary data on stdin" };
  }
  const problem = rlimitProblem(rlimits);
  if (problem) return { kind: "resource_limit", message: problem, stage: "rlimits" };

  let account: Account;
  try {
    account = defaults.account(request.user);
    asUser(account, () => {});
  } catch (error) {
    const unmapped = `user "${request.user ?? defaults.user}" has an id that this sandbox lacks; see "hostler doctor"`;
    return { kind: "user_setup_failed", message: errnoOf(error) ? unmapped : messageOf(error), stage: "user" };
  }

  let directory = cwd ?? "";
  try {
    directory = defaults.absolute(directory, account);
    asUser(account, () => checkDirectory(directory));
  } catch (error) {
    return failure("cwd", `cannot use "${directory}" as the working directory`, error, { kind: "bad_cwd" });
  }

  const variables = defaults.environment(account, tty, env);
  const searchPath = variables.get("PATH") ?? "";
  let path: string;
  try {
    path = asUser(account, () => findProgram(cmd, searchPath, directory));
  } catch (error) {
    const searched = errnoOf(error) === "ENOENT" && !cmd.includes("/");
    const message = `command "${cmd}" not found on the sandbox's PATH (${searchPath})`;
    return failure("lookup", `cannot run "${cmd}"`, error, searched ? { message } : {});
  }

  let stdio: Stdio;
  try {
    stdio = new Stdio(account, tty ? { rows, cols } : undefined, stdin);
  } catch (error) {
    return failure("stdio", `cannot open streams for "${cmd}"`, error, tty ? { kind: "pty_setup_failed" } : {});
  }

  const program: Program = { path, argv: [cmd, ...args], env: [...variables].map((pair) => pair.join("=")) };
  try {
    return { pid: start(program, request, account, directory, stdio, defaults.expendable), stdio };
  } catch (error) {
    stdio.abandon();
    const message = `cannot run "${cmd}": its interpreter (the #! line, or its dynamic loader) is not in the sandbox`;
    return failure("exec", `cannot run "${cmd}"`, error, errnoOf(error) === "ENOENT" ? { message } : {});
  }
}

function start(
  program: Program,
  { rlimits }: ExecRequest,
  account: Account,
  cwd: string,
  stdio: Stdio,
  expendable: boolean,
): number {
  const trampoline = rlimits.length > 0 ? throughTrampoline(program, rlimits) : undefined;
  const descriptors = trampoline ? [...stdio.childEnds, trampoline.orders] : stdio.childEnds;
  try {
    const spawnChild = (): number => asUser(account, () => spawn({ ...(trampoline ?? program), cwd, descriptors }));
    return expendable ? asFirstToBeKilled(spawnChild) : spawnChild();
  } finally {
    if (trampoline) closeSync(trampoline.orders);
  }
}

let ownScore: { fd: number; usual: string } | undefined;

/**
 * A child inherits the score by which the kernel picks what to kill for memory. We may not put ours below where it
 * began, so we raise it for the moment of the spawn: a command then dies before we do, and we can report it.
 */
function asFirstToBeKilled<T>(spawnChild: () => T): T {
  if (!ownScore) {
    const fd = openSync("/proc/self/oom_score_adj", "r+");
    ownScore = { fd, usual: reread(fd) };
  }
  writeSync(ownScore.fd, "1000", 0);
  try {
    return spawnChild();
  } finally {
    writeSync(ownScore.fd, ownScore.usual, 0);
  }
}

function checkDirectory(path: string): void {
  if (!statSync(path).isDirectory()) throw systemError(ENOTDIR, path);
  accessSync(path, constants.X_OK);
}

function findProgram(cmd: string, searchPath: string, cwd: string): string {
  const candidates = cmd.includes("/") ? [cmd] : searchPath.split(":").map((folder) => `${folder || "."}/${cmd}`);
  let obstacle: unknown;
  for (const candidate of cmd === "" ? [] : candidates) {
    const path = candidate.startsWith("/") ? candidate : `${cwd}/${candidate}`;
    try {
      const stats = statSync(path, { throwIfNoEntry: false });
      if (!stats) continue;
      if (stats.isDirectory()) throw systemError(EISDIR, path);
      accessSync(path, constants.X_OK);
      return candidate;
    } catch (error) {
      obstacle ??= error;
    }
  }
  throw obstacle ?? systemError(ENOENT, cmd);
}
