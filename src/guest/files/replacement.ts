import { realpathSync, statSync } from "node:fs";
import { type FileHandle, realpath, stat, unlink } from "node:fs/promises";
import { dirname } from "node:path";
import type { Credentials } from "../../linux/credentials.js";
import { StagedContent, writeAll } from "../../linux/staged-content.js";
import { HostlerError } from "../../wire/errors.js";
import { openFile } from "./changes.js";

const SET_ID_BITS = 0o6000;
/** For a file whose own folder takes no new files. */
const SPARE_FOLDERS = ["/tmp", "/dev/shm"];

/** A write of a whole file. Unless all of the content arrives and fits, the file is left as it was, or not made. */
export class Replacement {
  #writing: Promise<void> | undefined;
  #isWhole = false;

  private constructor(
    private readonly path: string,
    readonly file: FileHandle,
    /** Absent for a new file, which takes its content directly. */
    private readonly staged: StagedContent | undefined,
  ) {}

  static async open(path: string, owner: Credentials, mode?: number | null): Promise<Replacement> {
    const isNew = statSync(path, { throwIfNoEntry: false }) === undefined;
    const staged = isNew ? undefined : new StagedContent([dirname(realpathSync.native(path)), ...SPARE_FOLDERS]);
    const options = { read: false, write: true, append: false, create: true, truncate: isNew, create_new: false, mode };
    return new Replacement(path, await openFile(path, options, owner), staged);
  }

  /** `produce` passes all of the content to `add`, and rejects if that was cut short. */
  write(produce: (add: (data: Uint8Array) => Promise<void>) => Promise<void>): Promise<void> {
    if (this.#writing) throw new HostlerError("invalid_request", "a file that is opened to replace it takes one write");
    const { file, staged } = this;
    this.#writing = produce((data) => (staged ? staged.add(data) : writeAll(file, data, null))).then(() =>
      this.#commit(),
    );
    return this.#writing;
  }

  /** Waits for a commit that has begun, since half of one would leave a mix of old and new. */
  async close(): Promise<void> {
    await this.#writing?.catch(() => {});
    if (!this.staged && !this.#isWhole) await this.#removeNewFile().catch(() => {});
    await Promise.all([this.staged?.close(), this.file.close()]);
  }

  async #commit(): Promise<void> {
    if (this.staged) {
      const { mode } = await this.file.stat();
      await this.staged.moveInto(this.file).finally(() =>
        // A write clears these bits, except for the host's own root.
        mode & SET_ID_BITS ? this.file.chmod(mode & 0o7777) : undefined,
      );
    }
    this.#isWhole = true;
  }

  async #removeNewFile(): Promise<void> {
    const path = await realpath(this.path);
    const [found, ours] = [await stat(path), await this.file.stat()];
    if (found.dev === ours.dev && found.ino === ours.ino) await unlink(path);
  }
}
