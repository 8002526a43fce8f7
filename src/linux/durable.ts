import { closeSync, fsyncSync, openSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { dirname } from "node:path";
import { HostlerError, unless } from "../wire/errors.js";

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
    writeFileSync(draft, JSON.stringify({ format: this.format, ...record }), { mode: 0o600, flush: durable });
    renameSync(draft, this.path);
    if (!durable) return;
    const directory = openSync(dirname(this.path), "r");
    try {
      fsyncSync(directory);
    } finally {
      closeSync(directory);
    }
  }
}

/** Writes a file's content, or a directory's entries, to the disk. */
export async function syncPath(path: string): Promise<void> {
  const handle = await open(path, "r");
  await handle.sync().finally(() => handle.close());
}
