import { closeSync, openSync } from "node:fs";
import { ioctl, ioctlValue, libc } from "./libc.js";

const setns = libc("int setns(int, int)");

export const TUN_DEVICE = "/dev/net/tun";
const CLONE_NEWNET = 0x40000000;
const [TUNSETIFF, TUNSETPERSIST, TAP_WITHOUT_HEADER] = [0x400454ca, 0x400454cb, 0x1002];

export function openOwnNetwork(): number {
  return openSync("/proc/thread-self/ns/net", "r");
}

/** Moves this thread alone. */
export function enterNetwork(namespace: number): void {
  setns(namespace, CLONE_NEWNET);
}

/** Runs synchronous `work` in another network namespace. The sockets and children that it makes stay there. */
export function inNetwork<T>(namespace: number, work: () => T): T {
  const home = openOwnNetwork();
  try {
    enterNetwork(namespace);
    try {
      return work();
    } finally {
      enterNetwork(home);
    }
  } finally {
    closeSync(home);
  }
}

/** The far end of a tap device, which is made if need be and outlasts the descriptor. EBUSY if another has it open. */
export function openTap(name: string): number {
  const fd = openSync(TUN_DEVICE, "r+");
  try {
    const request = Buffer.alloc(40);
    request.write(name, 0, 15);
    request.writeUInt16LE(TAP_WITHOUT_HEADER, 16);
    ioctl(fd, TUNSETIFF, request);
    ioctlValue(fd, TUNSETPERSIST, 1);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
