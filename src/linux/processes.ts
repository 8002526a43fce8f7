import { readdirSync, readFileSync } from "node:fs";
import { until } from "../wire/deadline.js";
import { unless } from "../wire/errors.js";

export interface ProcessStat {
  pid: number;
  state: string;
  parent: number;
  session: number;
  threads: number;
  /** Clock ticks from boot to this process's start. */
  startTicks: number;
}

const GONE = ["ENOENT", "ESRCH"];

export function processStat(pid: number): ProcessStat | undefined {
  const line = unless(GONE, () => readFileSync(`/proc/${pid}/stat`, "latin1"));
  if (!line) return undefined;
  // The name in parentheses may hold anything, so count from its end.
  const fields = line.slice(line.lastIndexOf(")") + 2).split(" ");
  return {
    pid,
    state: fields[0] ?? "",
    parent: Number(fields[1]),
    session: Number(fields[3]),
    threads: Number(fields[17]),
    startTicks: Number(fields[19]),
  };
}

export function allProcesses(): ProcessStat[] {
  return readdirSync("/proc").flatMap((name) => (/^\d+$/.test(name) && processStat(Number(name))) || []);
}

/** Whether it has been sent SIGKILL, and has yet to act on it. */
export function isBeingKilled(pid: number): boolean {
  const status = unless(GONE, () => readFileSync(`/proc/${pid}/status`, "latin1")) ?? "";
  const SIGKILL_BIT = 1n << 8n;
  return [...status.matchAll(/^(?:Sig|Shd)Pnd:\s*(\w+)/gm)].some(([, mask]) => BigInt(`0x${mask}`) & SIGKILL_BIT);
}

/** Signals a process, or the group `-pid`, that may have ended already. */
export function sendSignal(pid: number, signal: number | NodeJS.Signals): void {
  unless(["ESRCH"], () => process.kill(pid, signal));
}

/** The members of a session, and their descendants that have left it. */
export function sessionTree(session: number, processes: readonly ProcessStat[]): ProcessStat[] {
  return withDescendants(
    processes.filter((candidate) => candidate.session === session),
    processes,
  );
}

function withDescendants(roots: ProcessStat[], processes: readonly ProcessStat[]): ProcessStat[] {
  const tree = new Set(roots);
  for (const member of tree)
    for (const candidate of processes) if (candidate.parent === member.pid) tree.add(candidate);
  return [...tree];
}

/** Signals all that descends from this process, and says whether there was any. Signal 0 only asks. */
export function signalDescendants(signal: number): boolean {
  const processes = allProcesses();
  const family = withDescendants(
    processes.filter(({ parent }) => parent === process.pid),
    processes,
  );
  const tree = family.filter(({ state, threads }) => state !== "Z" || threads > 1);
  for (const { pid } of tree) unless(["EPERM"], () => sendSignal(pid, signal));
  return tree.length > 0;
}

/** Kills all that a session leader started, also what job control or `setsid` moved out of its group. */
export function killSession(session: number): void {
  // Stopped processes cannot fork, and their children keep the parent by which we find them.
  sendSignal(-session, "SIGSTOP");
  const stopped = new Set<number>();
  for (let round = 0; round < 20; round++) {
    const fresh = sessionTree(session, allProcesses()).filter(({ pid }) => !stopped.has(pid));
    if (fresh.length === 0) break;
    for (const { pid } of fresh) {
      sendSignal(pid, "SIGSTOP");
      stopped.add(pid);
    }
  }
  sendSignal(-session, "SIGKILL");
  for (const pid of stopped) sendSignal(pid, "SIGKILL");
}

/** Names one process for all time: a pid alone is used again, and so are start times after a reboot. */
export interface ProcessIdentity {
  pid: number;
  startTicks: number;
  boot: string;
}

let thisBoot: string | undefined;

export function bootId(): string {
  thisBoot ??= readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  return thisBoot;
}

export function identify(pid: number): ProcessIdentity | undefined {
  const stat = processStat(pid);
  return stat && { pid, startTicks: stat.startTicks, boot: bootId() };
}

export function isAlive({ pid, startTicks, boot }: ProcessIdentity): boolean {
  const stat = boot === bootId() ? processStat(pid) : undefined;
  // A leader shows as a zombie while its other threads are still on their way out.
  return stat?.startTicks === startTicks && (stat.state !== "Z" || stat.threads > 1);
}

export async function killAndWait(target: ProcessIdentity): Promise<void> {
  if (isAlive(target)) sendSignal(target.pid, "SIGKILL");
  await until({ ms: 60_000, waitingFor: `process ${target.pid} to end` }, () => !isAlive(target));
}
