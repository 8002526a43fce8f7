// Tells the files that a backup could not read from those that a running server removed while it was made.
import type { Work } from "../../core/data/archive.js";
import { runTool } from "../../linux/tool.js";
import { abortError } from "../../wire/deadline.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import type { Workshop } from "../workshop.js";
import type { Complaint } from "./output.js";

const MOST_NAMED = 10;
const MOST_DOUBTS = 1000;
const LOOKS = 5;
/** 0.14 says this in plain text, and goes on as if nothing were wrong. */
const LOST_ATTRIBUTE = /^can not obtain extended attribute .*? for (\/.*):$/;

/** What `stat` says of `path`, by default its kind and identity. Undefined if there is none. */
export async function inspect(
  workshop: Workshop,
  path: string,
  work: Work,
  format = "%F %d:%i",
): Promise<string | undefined> {
  return look(workshop, ["stat", "-c", format, "--", path], work).catch((error: unknown) => {
    if (hasCode(error, "internal_error") && error.message.endsWith("No such file or directory")) return undefined;
    throw error;
  });
}

async function look(workshop: Workshop, argv: string[], { asGuest, signal }: Work): Promise<string> {
  return runTool(await workshop.command(argv, asGuest), { purpose: "look at a file", cleanEnvironment: true, signal });
}

/** Whether `path` is gone, or is now another file, made after `since` and readable. */
async function hasVanished(workshop: Workshop, path: string, since: number, work: Work): Promise<boolean> {
  // It may come and go between the two questions.
  for (let attempt = 0; attempt < LOOKS; attempt++) {
    const born = await inspect(workshop, path, work, "%.3W");
    if (born === undefined) return true;
    if (!(Number(born) * 1000 >= since)) return false;
    if (
      await look(workshop, ["test", "-r", path, "-o", "-L", path], work).then(
        () => true,
        () => false,
      )
    )
      return true;
  }
  return false;
}

export class Omissions {
  /** Until restic complains of a file. */
  isEmpty = true;
  readonly #unread = new Map<string, string>();
  readonly #doubts = new Set<string>();
  readonly #since = Date.now();
  #hasMore = false;

  note({ text, item = LOST_ATTRIBUTE.exec(text)?.[1], isMissing }: Complaint): void {
    if (item === undefined) return;
    this.isEmpty = false;
    if (isMissing) return;
    const canLook = item.startsWith("/") && !item.includes("\uFFFD") && this.#doubts.size < MOST_DOUBTS;
    if (isMissing === undefined && canLook) this.#doubts.add(item);
    else this.#add(item, text);
  }

  async requireOnlyVanished(workshop: Workshop, work: Work): Promise<void> {
    for (const path of this.#doubts) {
      const isExcused = await hasVanished(workshop, path, this.#since, work).catch(() => false);
      if (work.signal.aborted) throw abortError(work.signal);
      if (!isExcused) this.#add(path, "unreadable");
    }
    if (this.#unread.size === 0) return;
    const named = [...this.#unread].map(([path, cause]) => `${JSON.stringify(path)} (${cause})`).join(", ");
    const message = `no backup was kept, since these could not be read: ${named}${this.#hasMore ? " and more" : ""}`;
    throw new HostlerError("forbidden", `${message}; make them readable, or exclude them`);
  }

  #add(path: string, cause: string): void {
    if (this.#unread.size < MOST_NAMED) this.#unread.set(path, cause);
    else this.#hasMore ||= !this.#unread.has(path);
  }
}
