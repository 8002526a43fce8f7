import { closeSync, fdatasync, ftruncateSync, openSync, readSync, writeFileSync } from "node:fs";
import { formatExt4 } from "../../linux/ext4.js";
import { libc } from "../../linux/libc.js";
import { MiB } from "../../wire/limits.js";

const lseek = libc("long lseek(int, long, int)");
const [SEEK_DATA, SEEK_HOLE] = [3, 4];
const MOST_KEPT_BYTES = MiB;

interface Extent {
  at: number;
  data: Buffer;
}

/** Makes empty ext4 images. mkfs writes only some 100 KiB, so the next image of the same size is a copy of those. */
export class BlankDisks {
  #last: { bytes: number; extents: Extent[] | undefined } | undefined;

  async create(image: string, bytes: number): Promise<void> {
    const fd = openSync(image, "w+", 0o600);
    try {
      ftruncateSync(fd, bytes);
      const extents = this.#last?.bytes === bytes ? this.#last.extents : undefined;
      for (const { at, data } of extents ?? []) {
        lseek(fd, at, 0);
        writeFileSync(fd, data);
      }
      if (extents) return;
      await formatExt4(image);
      this.#last = { bytes, extents: extentsOf(fd) };
    } finally {
      // Nobody waits for this. It is so that a later power cut finds a filesystem to repair.
      fdatasync(fd, () => closeSync(fd));
    }
  }
}

/** Undefined if they are too much, as on a filesystem that does not tell where its holes are. */
function extentsOf(fd: number): Extent[] | undefined {
  const extents: Extent[] = [];
  for (let [at, total] = [lseek(fd, 0, SEEK_DATA), 0]; at >= 0; ) {
    const end = lseek(fd, at, SEEK_HOLE);
    total += end - at;
    if (total > MOST_KEPT_BYTES) return undefined;
    const data = Buffer.alloc(end - at);
    readSync(fd, data, 0, data.length, at);
    extents.push({ at, data });
    at = lseek.unchecked(fd, end, SEEK_DATA);
  }
  return extents;
}
