import { type ChildProcess, type StdioOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { basename } from "node:path";
import type { Readable } from "node:stream";
import { within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { KiB, MiB } from "../wire/limits.js";
import { findProgram, isTool, requireTools } from "./packages.js";
import { sendSignal } from "./processes.js";

/** A native or JavaScript frame, and what Node prints around those: headings, a caret, an error's fields, its version. */
const STACK_TRACE_LINE =
  /^\s*(\d+: .*|at .*|-+ .*stack trace -+|Node\.js v.*|[\^}]*)\s*$|^ {2}(errno|code|syscall|path): /i;

export interface ToolOptions {
  cwd?: string;
  /** Added to our own environment. */
  env?: Record<string, string>;
  /** Leaves our own environment out, for a tool that a guest might take over. */
  cleanEnvironment?: boolean;
  user?: { uid: number; gid: number } | undefined;
  /** One minute unless given. */
  timeoutMs?: number;
  signal?: AbortSignal | undefined;
  /** What the tool was to do, for the error: "format the disk". */
  purpose: string;
}

export function locate(name: string, purpose: string): string {
  const path = findProgram(name);
  if (path) return path;
  if (isTool(name)) requireTools(purpose, [name]);
  throw new HostlerError(
    "missing_dependency",
    `"${name}" is not installed, or not executable; it is needed to ${purpose}`,
  );
}

/** Starts a program in a session of its own, so that a Ctrl-C meant for us does not reach it. */
export function startTool(argv: readonly string[], stdio: StdioOptions, options: ToolOptions): ChildProcess {
  const [name = "", ...args] = argv;
  const env = { ...(options.cleanEnvironment ? { PATH: process.env.PATH } : process.env), LC_ALL: "C", ...options.env };
  return spawn(locate(name, options.purpose), args, { cwd: options.cwd, env, stdio, detached: true, ...options.user });
}

/** Keeps the end of what a stream says. */
export function tailOf(stream: Readable | null, bytes = 16 * KiB): () => string {
  let tail = "";
  stream?.setEncoding("utf8").on("error", () => {});
  stream?.on("data", (text: string) => {
    tail = (tail + text).slice(-bytes);
  });
  return () => tail;
}

/** Waits for a tool to end, and kills it and its children at the deadline or on abort. */
export async function awaitTool(child: ChildProcess, event: "exit" | "close", options: ToolOptions): Promise<number> {
  const { timeoutMs: ms = 60_000, signal, purpose } = options;
  const ended = once(child, event);
  try {
    await within({ ms, waitingFor: `${basename(child.spawnfile)} to ${purpose}`, signal }, ended);
    return child.exitCode ?? -1;
  } catch (error) {
    if (child.pid) sendSignal(-child.pid, "SIGKILL");
    // The caller is about to remove the files that it was working on.
    await within({ ms: 10_000, waitingFor: "a killed tool" }, ended).catch(() => {});
    throw error;
  }
}

/** The last lines of a failed program's error output, without the stack traces that would crowd out its reason. */
export function reasonIn(stderr: string): string {
  const lines = stderr.split("\n").filter((line) => !STACK_TRACE_LINE.test(line));
  return lines
    .slice(-4)
    .map((line) => line.trim().slice(0, 500))
    .join("; ");
}

export function toolFailure(purpose: string, code: number, stderr: string): HostlerError {
  const said = reasonIn(stderr) || `exit code ${code}`;
  if (/No space left on device/i.test(stderr)) {
    return new HostlerError("capacity_unavailable", `could not ${purpose}: the host's disk is full; free some space`);
  }
  return new HostlerError("internal_error", `could not ${purpose}: ${said}`, { details: { exitCode: `${code}` } });
}

/** Runs a system program, never through a shell, and returns its output. */
export async function runTool(argv: readonly string[], options: ToolOptions): Promise<string> {
  const child = startTool(argv, ["ignore", "pipe", "pipe"], options);
  const [stdout, stderr] = [tailOf(child.stdout, 4 * MiB), tailOf(child.stderr)];
  const code = await awaitTool(child, "close", options);
  if (code !== 0) throw toolFailure(options.purpose, code, stderr());
  return stdout();
}

/** The loader and shared libraries that `binaries` need. A static one needs none. */
export async function sharedLibraries(binaries: readonly string[]): Promise<{ loader?: string; libraries: string[] }> {
  // It fails if any of them is static, or a script, and lists the others all the same.
  const ldd = ["sh", "-c", '"$@" || true', "sh", locate("ldd", "list a program's libraries"), ...binaries];
  const listing = await runTool(ldd, { purpose: "list the libraries of programs" });
  const paths = new Set([...listing.matchAll(/(?:^\s*|=> )(\/.*) \(0x/gm)].map((match) => match[1] ?? ""));
  const isLoader = (path: string): boolean => /^ld-(linux|musl)/.test(basename(path));
  return { loader: [...paths].find(isLoader), libraries: [...paths].filter((path) => !isLoader(path)).sort() };
}
