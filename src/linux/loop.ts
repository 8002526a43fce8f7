import { closeSync, constants, existsSync, openSync, readFileSync } from "node:fs";
import { errnoOf, HostlerError, unless } from "../wire/errors.js";
import { ioctl, ioctlValue, libc } from "./libc.js";

const mknod = libc("int mknod(const char *, unsigned int, unsigned long)");

const LOOP_CONTROL = "/dev/loop-control";
const [LOOP_CTL_GET_FREE, LOOP_CONFIGURE] = [0x4c82, 0x4c0a];
const [AUTOCLEAR, DIRECT_IO] = [4, 16];
const CONFIG = { bytes: 304, blockSizeAt: 4, flagsAt: 60 };

export function hasLoopDevices(): boolean {
  const control = unless(["ENOENT", "EACCES", "EPERM", "ENXIO"], () => openSync(LOOP_CONTROL, "r+"));
  if (control !== undefined) closeSync(control);
  return control !== undefined;
}

/** Makes `file` a block device, which goes by itself once `fd` is closed and nothing is mounted from it. */
export async function attachLoop(file: string): Promise<{ device: string; fd: number }> {
  const backing = openSync(file, "r+");
  const control = openSync(LOOP_CONTROL, "r+");
  const config = Buffer.alloc(CONFIG.bytes);
  config.writeUInt32LE(backing, 0);
  config.writeUInt32LE(4096, CONFIG.blockSizeAt);
  // Direct I/O keeps the data from being cached twice. The kernel drops it where the filesystem has none.
  config.writeUInt32LE(AUTOCLEAR | DIRECT_IO, CONFIG.flagsAt);
  try {
    for (let attempt = 0; attempt < 1000; attempt++) {
      const device = deviceNode(ioctlValue(control, LOOP_CTL_GET_FREE, 0));
      const fd = unless(["ENXIO"], () => openSync(device, "r+"));
      if (fd === undefined) continue;
      try {
        await ioctl.async(fd, LOOP_CONFIGURE, config);
        return { device, fd };
      } catch (error) {
        closeSync(fd);
        // Somebody else took the same free device first.
        if (errnoOf(error) !== "EBUSY") throw error;
      }
    }
    throw new HostlerError("capacity_unavailable", "no loop device stayed free long enough; try again");
  } finally {
    closeSync(control);
    closeSync(backing);
  }
}

/** Where /dev is not the kernel's own, as in a container, new devices get no node unless we make it. */
function deviceNode(number: number): string {
  const path = `/dev/loop${number}`;
  const LOOP_MAJOR = 7;
  const device = (LOOP_MAJOR << 8) | (number & 0xff) | ((number & ~0xff) << 12);
  if (!existsSync(path)) unless(["EEXIST"], () => mknod(path, constants.S_IFBLK | 0o600, device));
  return path;
}

export function backingFile(device: string): string | undefined {
  const path = `/sys/block/${device.replace("/dev/", "")}/loop/backing_file`;
  return unless(["ENOENT", "ENODEV"], () => readFileSync(path, "utf8").replace(/\n$/, ""));
}
