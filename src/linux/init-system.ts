import { existsSync } from "node:fs";

/** Whether systemd is this machine's init, rather than only installed. */
export function runsSystemd(): boolean {
  return existsSync("/run/systemd/system");
}
