// Whether this guest is in the middle of something. It is looked up when asked, so an idle guest runs no timer.
import { existsSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { asUser } from "../../linux/credentials.js";
import { allProcesses, type ProcessStat, sessionTree } from "../../linux/processes.js";
import { isServing, ownSockets, type SocketRow, SocketState } from "../../linux/socket-tables.js";
import { unless } from "../../wire/errors.js";
import type { ListedProcess } from "../../wire/messages.js";

const [BUSY_MARKER, IDLE_MARKER] = ["/run/mvm/worker-busy", "/run/mvm/worker-idle"];
/** 127.x.x.x, the same mapped into IPv6, and ::1, as /proc writes them. */
const LOOPBACK = /^((0{16}FFFF0000)?.{6}7F|0{24}01000000):/;

/** With the outside. One that either end has begun to close is nobody's reason to stay awake. */
export function openConnections(): number {
  const host = (endpoint: string): string | undefined => endpoint.split(":")[0];
  const isOutside = ({ local, remote }: SocketRow): boolean => !LOOPBACK.test(remote) && host(local) !== host(remote);
  return ownSockets("tcp").filter((row) => row.state === SocketState.established && isOutside(row)).length;
}

export function isMarkedIdle(): boolean {
  return existsSync(IDLE_MARKER);
}

export function markedBusy(): string | undefined {
  return existsSync(BUSY_MARKER) ? `${BUSY_MARKER} exists` : undefined;
}

/**
 * A command that is still running is unfinished work, however quiet, unless it is a server or a shell at its prompt.
 * The markers let a program say so itself.
 */
export function whyBusy(commands: readonly ListedProcess[]): string | undefined {
  if (markedBusy() || isMarkedIdle()) return markedBusy();
  const running = commands.filter((command) => command.running);
  if (running.length === 0) return undefined;
  const processes = allProcesses().filter(({ state }) => state !== "Z");
  const servers = (["tcp", "udp"] as const).flatMap((each) => ownSockets(each).filter((row) => isServing(row, each)));
  const ports = new Set(servers.map(({ inode }) => `socket:[${inode}]`));
  const job = running.find(({ pid, tty }) => {
    const tree = sessionTree(pid, processes);
    const atPrompt = tty && tree.length === 1 && isInteractiveShell(pid);
    return !atPrompt && !(ports.size > 0 && tree.some((member) => mayHoldAny(member, ports)));
  });
  return job && `process ${job.pid} is still running`;
}

function isInteractiveShell(pid: number): boolean {
  const argv = unless(["ENOENT", "ESRCH"], () => readFileSync(`/proc/${pid}/cmdline`, "latin1")) ?? "";
  return /^-?([^\0]*\/)?(a|ba|da|fi|k|z)?sh\0(-[il]+\0|--login\0)*$/.test(argv);
}

/** True also for a process that hides its descriptors, as a daemon does that has dropped its privileges. */
function mayHoldAny({ pid }: ProcessStat, wanted: Set<string>): boolean {
  const holds = (): boolean =>
    readdirSync(`/proc/${pid}/fd`).some((fd) =>
      wanted.has(unless(["ENOENT"], () => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? ""),
    );
  const look = (): boolean => {
    const { uid, gid } = statSync(`/proc/${pid}`);
    return unless(["EACCES", "EPERM"], () => asUser({ uid, gid, groups: [] }, holds)) ?? true;
  };
  return unless(["ENOENT", "ESRCH"], look) ?? false;
}
