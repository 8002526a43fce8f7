import type { FileHandle } from "node:fs/promises";
import { HostlerError } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { slotOf } from "../../wire/messages.js";
import type { Listing } from "./entries.js";
import type { Replacement } from "./replacement.js";

export interface OpenedFile {
  is: "file";
  path: string;
  file: FileHandle;
  append: boolean;
  /** Owns `file`, if that was opened to replace it. */
  replacement?: Replacement;
}

export type Opened = OpenedFile | { is: "directory"; path: string; listing: Listing };

export function closeOpened(opened: Opened): Promise<void> {
  return opened.is === "file" ? (opened.replacement ?? opened.file).close() : opened.listing.close();
}

/** Open files and directories. Each is usable only from the slot of stream ids that opened it. */
export class Handles {
  readonly #open = new Map<number, { opened: Opened; openerId: number }>();
  #last = 0;

  /** Takes over `opened`, also when it refuses. */
  async add(openerId: number, opened: Opened): Promise<number> {
    const slot = slotOf(openerId);
    if ([...this.#open.values()].filter((held) => slotOf(held.openerId) === slot).length >= limits.openHandles) {
      await closeOpened(opened);
      throw Object.assign(new Error(`${limits.openHandles} handles are open already; close some`), { code: "EMFILE" });
    }
    this.#open.set(++this.#last, { opened, openerId });
    return this.#last;
  }

  get(streamId: number, handle: number): Opened {
    const held = this.#open.get(handle);
    if (held && slotOf(held.openerId) === slotOf(streamId)) return held.opened;
    throw new HostlerError("invalid_request", `handle ${handle} is not open`);
  }

  getAs<Kind extends Opened["is"]>(kind: Kind, streamId: number, handle: number): Extract<Opened, { is: Kind }> {
    const opened = this.get(streamId, handle);
    if (opened.is !== kind) throw new HostlerError("invalid_request", `handle ${handle} is not a ${kind}`);
    return opened as Extract<Opened, { is: Kind }>;
  }

  close(streamId: number, handle: number): Promise<void> {
    const opened = this.get(streamId, handle);
    this.#open.delete(handle);
    return closeOpened(opened);
  }

  closeOpenedBy(matches: (streamId: number) => boolean): void {
    for (const [handle, { openerId }] of this.#open)
      if (matches(openerId)) this.close(openerId, handle).catch(() => {});
  }
}
