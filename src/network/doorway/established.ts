import { readFileSync } from "node:fs";
import { unless } from "../../wire/errors.js";
import type { Port } from "../../wire/network.js";

/** A row's local and remote port, if its state is 01, which is ESTABLISHED. */
const ROW = /^ *\d+: [\dA-F]+:([\dA-F]{4}) [\dA-F]+:([\dA-F]{4}) 01 /gm;

/** The connections that any process has accepted on the TCP ports among `ports`, at any address. */
export function establishedConnections(ports: Port[]): { port: number; peerPort: number }[] {
  const wanted = new Set(ports.filter(({ protocol }) => protocol === "tcp").map(({ hostPort }) => hostPort));
  if (wanted.size === 0) return [];
  return ["tcp", "tcp6"]
    .flatMap((name) => [...(unless(["ENOENT"], () => readFileSync(`/proc/net/${name}`, "latin1")) ?? "").matchAll(ROW)])
    .map(([, local = "", remote = ""]) => ({ port: Number.parseInt(local, 16), peerPort: Number.parseInt(remote, 16) }))
    .filter(({ port }) => wanted.has(port));
}
