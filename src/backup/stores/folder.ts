import { constants, createReadStream } from "node:fs";
import { mkdir, open, readdir, rename, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { syncPath } from "../../linux/durable.js";
import { O_PATH } from "../../linux/libc.js";
import type { Place } from "../../storage/targets/target.js";
import { within } from "../../wire/deadline.js";
import { ignoring, messageOf } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import { type Access, LARGEST_FILE_BYTES, REPOSITORY, type Store, unusable } from "./store.js";

/** The repository, as restic sees it. In the guests' namespace it could not open a descriptor of ours by name. */
export const INHERITED_LOCATION = `/proc/self/fd/3/${REPOSITORY}`;

export class FolderStore implements Store {
  readonly address: string;

  constructor(
    private readonly target: string,
    private readonly place: Omit<Extract<Place, { is: "folder" }>, "is">,
    private readonly answerMs: number,
  ) {
    this.address = join(place.path, REPOSITORY);
  }

  get(name: string, signal: AbortSignal): Promise<Buffer | undefined> {
    const reading = buffer(createReadStream(this.#at(name), { end: LARGEST_FILE_BYTES }));
    return this.#bounded(reading.catch(ignoring("ENOENT")), signal);
  }

  put(name: string, content: Buffer, signal: AbortSignal): Promise<void> {
    return this.#bounded(this.#replace(this.#at(name), content), signal);
  }

  async list(folder: string, signal: AbortSignal): Promise<string[]> {
    return (await this.#bounded(readdir(this.#at(folder)).catch(ignoring("ENOENT")), signal)) ?? [];
  }

  remove(name: string, signal: AbortSignal): Promise<void> {
    const path = this.#at(name);
    const removal = rm(path, { force: true }).then(() => syncFolder(dirname(path)));
    return this.#bounded(removal, signal);
  }

  async access(_scratch: string, signal: AbortSignal): Promise<Access> {
    const opening = open(this.place.pinnedPath, O_PATH | constants.O_DIRECTORY);
    const folder = await this.#bounded(opening, signal).catch((error: unknown) => {
      opening.then((late) => late.close()).catch(() => {});
      throw error;
    });
    return { location: INHERITED_LOCATION, descriptor: folder.fd, close: () => folder.close() };
  }

  #at(name: string): string {
    return join(this.place.pinnedPath, REPOSITORY, name);
  }

  async #replace(path: string, content: Buffer): Promise<void> {
    for (const folder of new Set([this.#at(""), dirname(path)])) {
      await mkdir(folder, 0o700).catch(ignoring("EEXIST"));
    }
    const draft = this.#at(`draft-${randomId()}`);
    try {
      await writeFile(draft, content, { mode: 0o600, flag: "wx", flush: true });
      await rename(draft, path);
    } finally {
      await rm(draft, { force: true });
    }
    await syncFolder(dirname(path));
  }

  /** A share whose server is gone blocks for ever. */
  #bounded<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
    this.place.keepFor?.(work);
    const explained = work.catch((error: unknown) => {
      throw unusable(this.target, messageOf(error).replaceAll(this.place.pinnedPath, this.place.path));
    });
    return within({ ms: this.answerMs, waitingFor: `the storage "${this.target}"`, signal }, explained);
  }
}

/** Some shares cannot sync a folder. */
function syncFolder(path: string): Promise<void> {
  return syncPath(path).catch(ignoring("EINVAL", "ENOTSUP", "ENOENT"));
}
