import { closeSync, fstatSync, openSync, statSync } from "node:fs";
import { HostlerError } from "../wire/errors.js";
import { ioctl } from "./libc.js";

const [FIFREEZE, FITHAW, SHUTDOWN] = [0xc0045877, 0xc0045878, 0x8004587d];
const FITRIM = 0xc0185879;
const SHUTDOWN_WITHOUT_FLUSH = 2;

/** Inode tables of a sparse image read as zeros already. */
export const EXT4_MOUNT_FLAGS = ["noinit_itable"];

/** Empties the journal of the filesystem that `fd` is on, so that its disk is whole without a replay. */
export async function checkpointExt4(fd: number): Promise<void> {
  await ioctl.async(fd, FIFREEZE, null);
  await ioctl.async(fd, FITHAW, null);
}

/** Tells the device of every free block, so that a sparse image gives them back. */
export async function trimExt4(path: string): Promise<void> {
  const fd = openSync(path, "r");
  const everything = BigUint64Array.of(0n, 2n ** 64n - 1n, 0n);
  await ioctl.async(fd, FITRIM, everything).finally(() => closeSync(fd));
}

/** Gives up on unwritten data, which an unmount would otherwise write only for it to be deleted. */
export async function abandonExt4(fd: number, device: string): Promise<void> {
  // The kernel would do this as readily to the host's own filesystem.
  if (fstatSync(fd).dev !== statSync(device).rdev)
    throw new HostlerError("internal_error", `a sandbox's disk is not the filesystem on ${device}; restart the agent`);
  await ioctl.async(fd, SHUTDOWN, Int32Array.of(SHUTDOWN_WITHOUT_FLUSH));
}
