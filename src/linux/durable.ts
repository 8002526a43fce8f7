import { closeSync, fsyncSync, openSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { dirname } from "node:path";
import { errnoOf, HostlerError, unless } from "../wire/errors.js";

/** One write within this much is never cut short by a kill, and needs no new block. */
const BLOCK_BYTES = 4096;

/** A small JSON file that names its format. It is replaced whole, so a reader never sees half of one. */
export class RecordFile<T extends object> {
  constructor(
    readonly path: string,
    private readonly format: number,
  ) {}

  /** Undefined if it was never written, or if the machine lost power before it reached the disk. */
  read(): T | undefined {
    const text = unless(["ENOENT", "ENOTDIR"], () => readFileSync(this.path, "utf8"));
    if (!text?.startsWith("{")) return undefined;
    const { format, ...record } = JSON.parse(text) as { format: number };
    if (format <= this.format) return record as T;
    throw new HostlerError("unsupported", `${this.path} has format ${format}, from a newer Hostler; upgrade this one`);
  }

  /** Survives the death of this process; with `durable`, also that of the machine. */
  write(record: T, durable = false): void {
    const draft = `${this.path}.new`;
    const bytes = Buffer.from(JSON.stringify({ format: this.format, ...record }));
    try {
      writeFileSync(draft, bytes, { mode: 0o600, flush: durable });
    } catch (error) {
      rmSync(draft, { force: true });
      if (errnoOf(error) === "ENOSPC" && this.#overwrite(bytes, durable)) return;
      throw error;
    }
    renameSync(draft, this.path);
    if (durable) syncFolderNow(dirname(this.path));
  }

  /** The same without `durable`, but in the file's own block if it fits. Freeing a block can take milliseconds. */
  rewrite(record: T): void {
    if (!this.#overwrite(Buffer.from(JSON.stringify({ format: this.format, ...record })), false)) this.write(record);
  }

  /** On a full disk, what runs must still be able to start again, and each start records its process. */
  #overwrite(bytes: Buffer, flush: boolean): boolean {
    const before = statSync(this.path, { throwIfNoEntry: false })?.size;
    if (!before || Math.max(before, bytes.length) > BLOCK_BYTES) return false;
    const padding = Buffer.alloc(Math.max(0, before - bytes.length), " ");
    writeFileSync(this.path, Buffer.concat([bytes, padding]), { flag: "r+", flush });
    return true;
  }
}

/** Writes a file's content, or a directory's entries, to the disk. */
export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}

/** The same for a directory, without yielding. */
export function syncFolderNow(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
