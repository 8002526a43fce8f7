import { constants, type FileHandle, open, statfs } from "node:fs/promises";
import { O_PATH } from "../../linux/libc.js";
import { faultOf, type Mount, mountOf } from "../../linux/mount-table.js";
import { within } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";

/** A folder held open, so that it stays the same folder whatever is mounted or unmounted at its path. */
export interface Pin {
  handle: FileHandle;
  pinnedPath: string;
  /** Undefined in a chroot, whose mount table leaves out what lies above it. */
  mount: Mount | undefined;
  /** Differs for another folder at the same path. */
  identity: string;
  space: { freeBytes: number; totalBytes: number };
}

export function unavailable(message: string): HostlerError {
  return new HostlerError("capacity_unavailable", message);
}

/** Opens a folder whose filesystem is well, and that `verify` does not throw for. */
export async function pinFolder(path: string, verify: (pin: Pin) => void | Promise<void>): Promise<Pin> {
  const handle = await open(path, O_PATH | constants.O_DIRECTORY);
  try {
    const mount = mountOf(handle.fd);
    const fault = mount && faultOf(mount);
    if (fault) throw unavailable(`the filesystem of ${path} ${fault}`);
    const pinnedPath = `/proc/${process.pid}/fd/${handle.fd}`;
    const { dev, ino } = await handle.stat({ bigint: true });
    const { bavail, blocks, bsize } = await statfs(pinnedPath);
    const space = { freeBytes: bavail * bsize, totalBytes: blocks * bsize };
    const pin = { handle, pinnedPath, mount, identity: `${dev} ${ino}`, space };
    await verify(pin);
    return pin;
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/** The last close of a detached mount tears its filesystem down, which a dead server can hold up. */
export async function unpin(pin: Pin | undefined): Promise<void> {
  if (pin) await within({ ms: 5000, waitingFor: "a folder to close" }, pin.handle.close()).catch(() => {});
}

/** A call on a hung filesystem keeps one of Node's few threads until it returns, so none starts while one is out. */
export class Prober {
  #isOut = false;

  constructor(
    private readonly path: string,
    private readonly patienceMs: number,
  ) {}

  async run(probe: () => Promise<Pin>): Promise<Pin> {
    if (this.#isOut) throw new HostlerError("timeout", `${this.path} still does not answer`);
    this.#isOut = true;
    const pinning = probe().finally(() => {
      this.#isOut = false;
    });
    return within({ ms: this.patienceMs, waitingFor: `${this.path} to answer` }, pinning).catch((error: unknown) => {
      pinning.then(unpin, () => {});
      throw error;
    });
  }
}
