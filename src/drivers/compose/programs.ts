// Runs compose and the engine's client, as children that cannot outlive the agent.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { sendSignal } from "../../linux/processes.js";
import { awaitTool, startTool, tailOf, toolFailure } from "../../linux/tool.js";
import { abortError, LONGEST_TIMER_MS, onAbort, within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";

export interface Call {
  argv: string[];
  cwd: string;
  /** Added to the agent's own. A PATH in it also decides where the program is found. */
  env: Record<string, string>;
  purpose: string;
}

export interface Answer {
  code: number;
  stdout: string;
  stderr: string;
}

/** `up` may have to pull or build a game's images. */
export const UP_MS = 60 * 60_000;
const QUIET_MS = 30_000;
const MOST_OUTPUT = 2000;
const ONE_PIPE = ["/bin/sh", "-c", 'exec "$@" 2>&1', "sh"];

function launch(call: Call, signal: AbortSignal): ChildProcess {
  if (signal.aborted) throw abortError(signal);
  if (!existsSync(call.cwd)) {
    const message = `could not ${call.purpose}: the folder ${call.cwd} does not exist; create it, or name another`;
    throw new HostlerError("not_found", message);
  }
  try {
    const child = startTool(["setpriv", "--pdeathsig=KILL", "--", ...call.argv], ["ignore", "pipe", "pipe"], call);
    return child.on("error", () => {});
  } catch (error) {
    throw HostlerError.from(error);
  }
}

/** Leaves the exit code to the caller: a failed `inspect` still says which containers are gone. */
export async function ask(call: Call, signal: AbortSignal, timeoutMs = QUIET_MS): Promise<Answer> {
  const child = launch(call, signal);
  const [stdout, stderr] = [tailOf(child.stdout, 4 * MiB), tailOf(child.stderr, MiB / 16)];
  const closed = once(child, "close").catch(() => {});
  try {
    const code = await awaitTool(child, "exit", { purpose: call.purpose, signal, timeoutMs });
    // A wrapper may have left a daemon behind that holds the pipes open.
    await within({ ms: 2000, waitingFor: "the rest of the output" }, closed).catch(() => {});
    return { code, stdout: stdout(), stderr: stderr() };
  } catch (error) {
    throw HostlerError.from(error);
  } finally {
    child.stdout?.destroy();
    child.stderr?.destroy();
  }
}

export async function demand(call: Call, signal: AbortSignal, timeoutMs?: number): Promise<string> {
  const { code, stdout, stderr } = await ask(call, signal, timeoutMs);
  if (code === 0) return stdout;
  if (!stderr.startsWith("setpriv:")) throw toolFailure(call.purpose, code, stderr);
  const message = `could not ${call.purpose}: "${call.argv[0]}" is missing or not executable; install it, or correct the compose command`;
  throw new HostlerError("missing_dependency", message);
}

/** Runs a user's command, for as long as `signal` allows. */
export async function runBeside(
  argv: string[],
  cwd: string,
  env: Record<string, string>,
  signal: AbortSignal,
): Promise<{ code: number; output: string }> {
  const call = { argv: [...ONE_PIPE, ...argv], cwd, env, purpose: "run a command beside the stack" };
  const { code, stdout } = await ask(call, signal, LONGEST_TIMER_MS);
  return { code, output: stdout.slice(-MOST_OUTPUT) };
}

/**
 * What a program prints, a character for each byte, until it ends or `signal` aborts. Both of its streams share a pipe,
 * which keeps their order. Only one that `follows` may stay silent for long.
 */
export async function* listen(call: Call, follows: boolean, signal: AbortSignal): AsyncGenerator<string> {
  const child = launch({ ...call, argv: [...ONE_PIPE, ...call.argv] }, signal);
  const chunks: AsyncIterator<string> | undefined = child.stdout?.setEncoding("latin1")[Symbol.asyncIterator]();
  let closed = false;
  child.on("close", () => {
    closed = true;
  });
  const kill = (): void => {
    if (child.pid && !closed) sendSignal(-child.pid, "SIGKILL");
    child.stdout?.destroy();
    child.stderr?.destroy();
  };
  const stopListening = onAbort(signal, kill);
  try {
    while (chunks) {
      const next = chunks.next();
      const chunk = await (follows ? next : within({ ms: QUIET_MS, waitingFor: `output to ${call.purpose}` }, next));
      if (chunk.done) return;
      yield chunk.value;
    }
  } catch (error) {
    if (!signal.aborted) throw HostlerError.from(error);
  } finally {
    stopListening();
    kill();
  }
}

/** The first of the two usual programs that works in this environment. */
export async function findCompose(env: Record<string, string>, signal: AbortSignal): Promise<string[]> {
  for (const command of [["docker", "compose"], ["docker-compose"]]) {
    const call = { argv: [...command, "version", "--short"], cwd: "/", env, purpose: "find compose" };
    if ((await ask(call, signal)).code === 0) return command;
  }
  throw new HostlerError(
    "missing_dependency",
    'neither "docker compose" nor "docker-compose" works; install one of them, or configure a compose command',
  );
}
