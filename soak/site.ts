import { execFileSync, spawnSync } from "node:child_process";
import {
  appendFileSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  renameSync,
  rmSync,
  statfsSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { stringify } from "smol-toml";
import { kernelSettings } from "../scripts/fixtures.js";
import { formatExt4 } from "../src/linux/ext4.js";
import { unless } from "../src/wire/errors.js";
import { GiB } from "../src/wire/limits.js";

const DISK_BYTES = 6 * GiB;
export const STORAGE = "backups";

/** A run's folder. The agent's home is on a small disk of its own; roots, backups and the log are beside that. */
export class Site {
  readonly disk: string;
  readonly home: string;
  readonly config: string;
  readonly #instances = new Map<string, object>();

  constructor(
    readonly folder: string,
    private readonly withVms: boolean,
  ) {
    this.disk = join(folder, "disk");
    this.home = join(this.disk, "home");
    this.config = join(folder, "hostler.toml");
  }

  async prepare(): Promise<void> {
    const image = `${this.disk}.ext4`;
    writeFileSync(image, "");
    truncateSync(image, DISK_BYTES);
    await formatExt4(image, { journal: true });
    for (const name of ["disk", "roots", STORAGE]) mkdirSync(join(this.folder, name));
    // No power is cut here, so the machine's own disk need not be flushed for it.
    execFileSync("mount", ["-o", "loop,barrier=0,noinit_itable", image, this.disk]);
    this.#configure();
  }

  record(line: string): void {
    appendFileSync(join(this.folder, "soak.log"), `${line}\n`);
  }

  /** Without a table, it takes the instance out of the configuration. */
  declare(id: string, table?: object): void {
    if (table) this.#instances.set(id, { id, ...table });
    else this.#instances.delete(id);
    this.#configure();
  }

  /** Takes all but `leftBytes`. Call it again to take what has been freed since. */
  fill(leftBytes: number): void {
    const { bfree, bsize } = statfsSync(this.disk);
    const filler = join(this.disk, "filler");
    const bytes = bfree * bsize - leftBytes;
    mkdirSync(filler, { recursive: true });
    // It fails when it has taken all that there is.
    if (bytes > 0) spawnSync("fallocate", ["-l", `${bytes}`, join(filler, `${performance.now()}`)]);
  }

  free(): void {
    rmSync(join(this.disk, "filler"), { recursive: true, force: true });
  }

  /** From a copy, since a second reader would change how SQLite recovers the original. */
  rows<T>(table: string): T[] {
    const copy = join(this.folder, `copy-${performance.now()}.db`);
    try {
      for (const suffix of ["-wal", ""])
        unless(["ENOENT"], () => copyFileSync(join(this.home, `state.db${suffix}`), copy + suffix));
      if (!existsSync(copy)) return [];
      const database = new Database(copy);
      const rows = database.prepare(`SELECT document FROM ${table}`).all([]) as { document: string }[];
      database.close();
      return rows.map(({ document }) => JSON.parse(document));
    } finally {
      for (const suffix of ["", "-wal", "-shm"]) rmSync(copy + suffix, { force: true });
    }
  }

  #configure(): void {
    const text = stringify({
      sandbox: { pool: 1, memory_overcommit: 100 },
      storage: [{ id: STORAGE, path: join(this.folder, STORAGE) }],
      instance: [...this.#instances.values()],
    });
    writeFileSync(`${this.config}.new`, `${text}\n${this.withVms ? kernelSettings() : ""}`);
    renameSync(`${this.config}.new`, this.config);
  }
}
