// The kernel's lists of sockets, in /proc/net.
import { readFileSync } from "node:fs";
import { unless } from "../wire/errors.js";

export const SocketState = { established: "01", unconnected: "07", listening: "0A" } as const;

/** Addresses are in hexadecimal, with the port after a colon. */
export interface SocketRow {
  local: string;
  remote: string;
  state: string;
  inode: string;
}

export function socketTablePaths(protocol: "tcp" | "udp", folder = "/proc/net"): string[] {
  return [`${folder}/${protocol}`, `${folder}/${protocol}6`];
}

export function parseSockets(table: string): SocketRow[] {
  return table
    .split("\n")
    .slice(1, -1)
    .map((line) => {
      const [, local = "", remote = "", state = "", , , , , , inode = ""] = line.trim().split(/\s+/);
      return { local, remote, state, inode };
    });
}

export function ownSockets(protocol: "tcp" | "udp"): SocketRow[] {
  return socketsBeside("self", protocol);
}

/** Those in the network namespace of a process. */
export function socketsBeside(pid: number | "self", protocol: "tcp" | "udp"): SocketRow[] {
  return socketTablePaths(protocol, `/proc/${pid}/net`).flatMap((path) =>
    parseSockets(unless(["ENOENT", "ESRCH"], () => readFileSync(path, "latin1")) ?? ""),
  );
}

/** The absolute paths that Unix sockets of our network namespace were bound to. They may be gone since. */
export function boundSocketPaths(): string[] {
  return [...new Set(readFileSync("/proc/net/unix", "utf8").match(/(?<=\d )\/.*/g))];
}

export function isServing({ state }: SocketRow, protocol: "tcp" | "udp"): boolean {
  return state === (protocol === "tcp" ? SocketState.listening : SocketState.unconnected);
}

export function localPort({ local }: SocketRow): number {
  return Number.parseInt(local.slice(-4), 16);
}
