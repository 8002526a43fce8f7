import { close, closeSync, existsSync, openSync, statfsSync, statSync } from "node:fs";
import { chmod } from "node:fs/promises";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { syncFilesystemAt } from "../../linux/descriptors.js";
import { syncPath } from "../../linux/durable.js";
import { checkExt4 } from "../../linux/ext4.js";
import { abandonExt4, EXT4_MOUNT_FLAGS } from "../../linux/ext4-mount.js";
import { hasExt4Errors, limitExt4Growth } from "../../linux/ext4-state.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { libc } from "../../linux/libc.js";
import { attachLoop, backingFile } from "../../linux/loop.js";
import { openFilesystem } from "../../linux/mounts.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { errnoOf, HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";
import type { BlankDisks } from "./blank-disks.js";
import { Reclaimer } from "./reclaimer.js";

const fallocate = libc("int fallocate(int, int, long, long)");
const IMAGE = "disk.ext4";
/** Takes up the part of a pooled disk that its sandbox did not ask for. It is outside the overlay, and costs no space. */
const BALLAST = "ballast";

/** Where a container's writes go: `upper` and `work` for its overlay, and `shm`. */
export interface Disk {
  /** Valid for this process and its children. */
  readonly path: string;
  /** The mount to attach, and the loop device, of a disk that is a filesystem of its own. */
  readonly filesystem?: { mount: number; device: string };
  limit(diskMb: number): Promise<void>;
  usedBytes(): number | undefined;
  /** What its image takes on the host. */
  allocatedBytes(): number;
  /** Lets it grow by no more than `bytes`. False if that cannot be enforced. */
  allow(bytes: number): boolean;
  /** Begins to give freed space back to the host. */
  reclaim(): void;
  hasErrors(): boolean;
  sync(): Promise<void>;
  /** Gives up on unwritten data, which would otherwise be written only to be deleted. */
  abandon(): Promise<void>;
  close(): Promise<void>;
}

/** Safe to repeat. A disk that a power cut or a full host caught before its first flush comes back without these. */
export async function layOut(disk: Disk, ids: UserNamespace): Promise<void> {
  for (const name of ["upper", "work", "shm"]) {
    const folder = join(disk.path, name);
    makeFoldersSync(folder, 0o755);
    // One that the sandbox has given to a user stays as it is.
    if (statSync(folder).uid !== process.getuid?.()) continue;
    if (name === "shm") await chmod(folder, 0o1777);
    await ids.give(folder);
  }
}

/** Folders on the host's own filesystem, with no limit on their size. */
export function folderDisk(path: string): Disk {
  return {
    path,
    limit: async () => {},
    usedBytes: () => undefined,
    allocatedBytes: () => 0,
    allow: () => false,
    reclaim: () => {},
    hasErrors: () => false,
    sync: () => syncFilesystemAt(path),
    abandon: async () => {},
    close: async () => {},
  };
}

/** A sparse ext4 image on a loop device, whose size is the limit. */
export class ImageDisk implements Disk {
  readonly path: string;
  readonly #reclaimer: Reclaimer;
  #ballastBytes: number;

  private constructor(
    private readonly image: string,
    readonly filesystem: { mount: number; device: string },
  ) {
    this.path = `/proc/${process.pid}/fd/${filesystem.mount}`;
    this.#reclaimer = new Reclaimer(this.path, filesystem, () => this.allocatedBytes());
    this.#ballastBytes = statSync(join(this.path, BALLAST), { throwIfNoEntry: false })?.size ?? 0;
  }

  static existsIn(directory: string): boolean {
    return existsSync(join(directory, IMAGE));
  }

  static async create(directory: string, diskMb: number, blanks: BlankDisks): Promise<ImageDisk> {
    const image = join(directory, IMAGE);
    await blanks.create(image, diskMb * MiB);
    return ImageDisk.#mount(image);
  }

  /** Joins the mount that a running container has on `device`. Failing that, repairs the image and mounts it anew. */
  static async reopen(directory: string, device: string | undefined): Promise<ImageDisk> {
    const image = join(directory, IMAGE);
    // Holding the device keeps it from being cleared and given to somebody else while we look.
    const held = device && existsSync(device) ? openSync(device, "r") : undefined;
    try {
      if (device && backingFile(device) === image) {
        return new ImageDisk(image, { device, mount: await openFilesystem("ext4", device, EXT4_MOUNT_FLAGS) });
      }
    } finally {
      if (held !== undefined) closeSync(held);
    }
    await checkExt4(image);
    return ImageDisk.#mount(image);
  }

  static async #mount(image: string): Promise<ImageDisk> {
    const { device, fd } = await attachLoop(image);
    const mount = await openFilesystem("ext4", device, EXT4_MOUNT_FLAGS).finally(() => closeSync(fd));
    return new ImageDisk(image, { device, mount });
  }

  async limit(diskMb: number): Promise<void> {
    if (diskMb * MiB >= statSync(this.image).size) return;
    if (this.#ballastBytes > 0) return;
    // The ballast needs the blocks that an allowance holds back.
    limitExt4Growth(basename(this.filesystem.device), this.path, Number.POSITIVE_INFINITY);
    const { bavail, bsize } = statfsSync(this.path);
    const excess = bavail * bsize - diskMb * MiB;
    if (excess <= 0) return;
    const fd = openSync(join(this.path, BALLAST), "w");
    await fallocate.async(fd, 0, 0, excess).finally(() => closeSync(fd));
    this.#ballastBytes = excess;
  }

  usedBytes(): number {
    const { blocks, bfree, bsize } = statfsSync(this.path);
    return Math.max(0, (blocks - bfree) * bsize - this.#ballastBytes);
  }

  allocatedBytes(): number {
    return 512 * statSync(this.image).blocks;
  }

  reclaim(): void {
    this.#reclaimer.trimIfWorthIt(this.usedBytes());
  }

  allow(bytes: number): boolean {
    this.#reclaimer.followAllowance(bytes);
    return limitExt4Growth(basename(this.filesystem.device), this.path, bytes);
  }

  hasErrors(): boolean {
    return hasExt4Errors(basename(this.filesystem.device));
  }

  async sync(): Promise<void> {
    try {
      await syncFilesystemAt(this.path);
      await syncPath(this.image);
    } catch (cause) {
      if (errnoOf(cause) !== "EIO") throw cause;
      const loss =
        "some of what the sandbox wrote has not reached its disk, as the host's is or was full, or is failing";
      throw new HostlerError("capacity_unavailable", `${loss}; free some space, and check its newest files`, { cause });
    }
  }

  async abandon(): Promise<void> {
    const fd = openSync(this.path, "r");
    await abandonExt4(fd, this.filesystem.device).finally(() => closeSync(fd));
  }

  /** The last holder's close unmounts, which takes a while. */
  close(): Promise<void> {
    return promisify(close)(this.filesystem.mount);
  }
}
