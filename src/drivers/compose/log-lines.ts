// Cuts the output of `logs --timestamps` into entries, and finds again the place where a reader left off.
import { KiB } from "../../wire/limits.js";

export interface Entry {
  /** The container, where compose names it. */
  name: string;
  stamp: string;
  /** With its newline, unless it is a piece of a longer line. */
  text: string;
}

/** An entry's stamp, and which of the entries with that stamp it is, from 1. */
export type Mark = [stamp: string, count: number];

const STAMP = String.raw`\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:\d\d)`;
const HEAD = new RegExp(String.raw`^(?:(\S{1,200}) {1,200}\| )?(${STAMP}) `);
const INNER_HEAD = new RegExp(`${STAMP} `);
/** Docker stores a long line in pieces of this size, and prints a stamp before each. */
const PIECE = 16 * KiB;
export const LONGEST_ENTRY = 64 * KiB;
/** A container's two streams are stamped apart, so its log is only nearly in the order of time. */
export const DISORDER_MS = 1000;

/** Where it cuts depends on the text alone, never on how it arrived, so a second reading gives the same entries. */
export class EntrySplitter {
  #pending = "";
  /** The entry whose line goes on. */
  #open: Entry | undefined;

  push(chunk: string): Entry[] {
    const entries: Entry[] = [];
    let rest = this.#pending + chunk;
    for (let length = cut(rest); length > 0; length = cut(rest)) {
      this.#read(rest.slice(0, length), entries);
      rest = rest.slice(length);
    }
    this.#pending = rest;
    return entries;
  }

  /** The last words of a container that ended in mid-line. */
  flush(): Entry[] {
    const entries: Entry[] = [];
    if (this.#pending) this.#read(this.#pending, entries);
    this.#pending = "";
    return entries;
  }

  #read(raw: string, entries: Entry[]): void {
    const head = HEAD.exec(raw);
    const entry = head
      ? { name: head[1] ?? this.#open?.name ?? "", stamp: head[2] ?? "", text: raw.slice(head[0].length) }
      : this.#open && { ...this.#open, text: raw };
    // What has no stamp is the client's own talk.
    if (entry) entries.push(entry);
    this.#open = raw.endsWith("\n") ? undefined : entry;
  }
}

function cut(text: string): number {
  const newline = text.indexOf("\n");
  const end = Math.min(newline < 0 ? text.length : newline + 1, LONGEST_ENTRY);
  const inner = end > PIECE ? text.slice(PIECE, end).search(INNER_HEAD) : -1;
  if (inner >= 0) return PIECE + inner;
  return newline >= 0 || end === LONGEST_ENTRY ? end : 0;
}

/** Goes through one reading of a container's log, and passes what is after `mark`, or else not before `since`. */
export class Sieve {
  #passing = false;
  #metMark = false;
  #last: Mark = ["", 0];
  /** The pieces of a long line share a stamp, and lines of the other stream may come between them. */
  #piece: Mark = ["", 0];

  constructor(
    private readonly since: number,
    private readonly mark: Mark | undefined,
  ) {}

  /** The entry's mark, if it is new. */
  pass({ stamp, text }: Entry): Mark | undefined {
    const before = stamp === this.#last[0] ? this.#last[1] : stamp === this.#piece[0] ? this.#piece[1] : 0;
    this.#last = [stamp, before + 1];
    if (!text.endsWith("\n")) this.#piece = this.#last;
    if (this.#passing) return this.#last;
    if (stamp === this.mark?.[0]) {
      this.#metMark = true;
      this.#passing = before + 1 >= this.mark[1];
      return undefined;
    }
    // Well past the mark without having met it: the engine has rotated that part of the log away.
    const from = this.mark ? Date.parse(this.mark[0]) + DISORDER_MS : this.since;
    this.#passing = !this.#metMark && Date.parse(stamp) >= from;
    return this.#passing ? this.#last : undefined;
  }
}

export function parseCursor(cursor: string): Map<string, Mark> {
  const marks = new Map<string, Mark>();
  for (const part of cursor.split(" ")) {
    const [, stamp = "", count, key] = /^([^,]+),(\d{1,15}),(.*)$/s.exec(part) ?? [];
    if (key !== undefined && !Number.isNaN(Date.parse(stamp))) marks.set(key, [stamp, Number(count)]);
  }
  return marks;
}

export function formatCursor(marks: Map<string, Mark>): string {
  return [...marks].map(([key, [stamp, count]]) => `${stamp},${count},${key}`).join(" ");
}
