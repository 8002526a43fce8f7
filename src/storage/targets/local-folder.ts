import { lstat, readFile, realpath, stat, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { syncPath } from "../../linux/durable.js";
import { makeFolders } from "../../linux/folders.js";
import { mountAt, parseFstab } from "../../linux/mount-table.js";
import { errnoOf, ignoring } from "../../wire/errors.js";
import { BARE_MODE } from "../../wire/helper.js";
import type { Connection, Pace } from "./connection.js";
import type { Entry } from "./entry.js";
import { type Pin, Prober, pinFolder, unavailable } from "./pin.js";

/** Only its presence counts, so that any home on any machine can use the folder. */
const MARKER = ".hostler-storage";

export interface LocalFolderOptions {
  path: string;
  fstab: string;
  pace: Pace;
  entry: Pick<Entry, "marked" | "mark">;
}

/** A folder that somebody else keeps mounted. The marker tells it from a bare mount point at the same path. */
export class LocalFolder implements Connection {
  readonly intervals = { lookMs: 0, retryMs: 0 };
  readonly #prober: Prober;

  constructor(private readonly options: LocalFolderOptions) {
    this.#prober = new Prober(options.path, options.pace.patience);
  }

  async attach(): Promise<Pin> {
    const { entry } = this.options;
    if (entry.marked) return this.look();
    const pin = await this.#prober.run(() => this.#create().then(() => this.#pin()));
    try {
      entry.mark();
      return pin;
    } catch (error) {
      await pin.handle.close();
      throw error;
    }
  }

  look(): Promise<Pin> {
    return this.#prober.run(() => this.#pin());
  }

  #pin(): Promise<Pin> {
    const { path } = this.options;
    const verify = async ({ pinnedPath }: Pin): Promise<void> => void (await lstat(join(pinnedPath, MARKER)));
    return pinFolder(path, verify).catch((error: unknown) => {
      if (!["ENOENT", "ENOTDIR"].includes(errnoOf(error) ?? "")) throw error;
      const advice = "mount its disk, or make that file yourself to start anew there";
      throw unavailable(`${join(path, MARKER)} is missing; ${advice}`);
    });
  }

  async #create(): Promise<void> {
    const { path, fstab } = this.options;
    const paths = [path, await locate(path)];
    for (const point of parseFstab((await readFile(fstab, "utf8").catch(ignoring("ENOENT"))) ?? "")) {
      const isAbove = paths.some((each) => `${each}/`.startsWith(`${point}/`));
      if (!isAbove || mountAt(await locate(point))) continue;
      throw unavailable(`${fstab} names ${point}, which is not mounted; mount it`);
    }
    await makeFolders(path);
    await writeFile(join(path, MARKER), '{"format":1}\n', { flag: "wx", flush: true }).catch(ignoring("EEXIST"));
    await syncPath(path).catch(ignoring("EINVAL"));
  }
}

/** Where a path is, or would be if it were made. It refuses one on the bare mount point of another target. */
async function locate(path: string): Promise<string> {
  const real = await realpath(path).catch(ignoring("ENOENT"));
  if (!real) return join(await locate(dirname(path)), basename(path));
  if (((await stat(real)).mode & 0o7777) !== BARE_MODE) return real;
  throw unavailable(`${real} is a mount point with nothing mounted on it; attach that storage first`);
}
