// The audit log. Each line names the hash of the one before, and an anchor that is kept elsewhere names the last.
import { closeSync, fstatSync, fsyncSync, ftruncateSync, openSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { reserveBlocks } from "../linux/descriptors.js";
import { syncFolderNow } from "../linux/durable.js";
import { type Line, linesBackwards, linesForwards } from "../linux/lines.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { KiB } from "../wire/limits.js";
import { type AuditEntry, type AuditEvent, entryAfter, type Head, ORIGIN, parseEntry } from "./audit-entry.js";
import type { Log } from "./log.js";

export type { AuditEntry, AuditEvent, Head };

/** Some 800 entries. A full disk is when backups and instances most need to be removed, and each removal needs one. */
const RESERVE_BYTES = 256 * KiB;

/** Written after the file, so it may be behind the file, but never ahead of it. */
export interface Anchor {
  get(): Head | undefined;
  put(head: Head): void;
}

export interface Verdict {
  /** How many are sound, counted from the first. */
  entries: number;
  problem?: string;
}

/** Each call opens the file afresh, so that nothing is written to one that was deleted or replaced meanwhile. */
export class Audit {
  constructor(
    readonly path: string,
    private readonly anchor: Anchor,
    private readonly log: Log,
  ) {}

  /** For what has happened, whether or not it can be written down. The agent's own log then has it. */
  note(event: AuditEvent): void {
    try {
      this.append(event);
    } catch (error) {
      this.log.error({ event, reason: messageOf(error) }, "an event is missing from the audit log");
    }
  }

  /** For what must not happen without a record. The entry is on the disk when this returns. */
  append(event: AuditEvent): AuditEntry {
    try {
      const entry = this.#write(event);
      this.anchor.put({ sequence: entry.sequence, hash: entry.hash });
      return entry;
    } catch (cause) {
      const message = `could not write the audit log ${this.path}: ${messageOf(cause)}`;
      throw new HostlerError(HostlerError.from(cause).code, message, { cause });
    }
  }

  /** Each entry renews the room for those after it. This makes it for the first. */
  reserve(): void {
    const fd = unless(["ENOSPC", "EDQUOT"], () => openSync(this.path, "a", 0o600));
    if (fd === undefined) return;
    reserveBlocks(fd, fstatSync(fd).size + RESERVE_BYTES);
    closeSync(fd);
  }

  /** The last `count` entries, oldest first. Damaged lines are left out; `verify` tells of them. */
  tail(count: number): AuditEntry[] {
    const fd = unless(["ENOENT"], () => openSync(this.path, "r"));
    if (fd === undefined) return [];
    try {
      const entries: AuditEntry[] = [];
      for (const { bytes } of linesBackwards(fd, fstatSync(fd).size)) {
        if (entries.length >= count) break;
        const entry = parseEntry(bytes);
        if (entry) entries.push(entry);
      }
      return entries.reverse();
    } finally {
      closeSync(fd);
    }
  }

  /** Checks the log as it is now. Appends may go on meanwhile. */
  async verify(): Promise<Verdict> {
    const anchored = this.anchor.get() ?? ORIGIN;
    const fd = unless(["ENOENT"], () => openSync(this.path, "r"));
    if (fd === undefined) return checkChain([], anchored);
    try {
      return await checkChain(linesForwards(fd, fstatSync(fd).size), anchored);
    } finally {
      closeSync(fd);
    }
  }

  #write(event: AuditEvent): AuditEntry {
    const anchored = this.anchor.get() ?? ORIGIN;
    const fd = openSync(this.path, "a+", 0o600);
    try {
      const { size } = fstatSync(fd);
      const [last] = linesBackwards(fd, size);
      const torn = last && isTorn(last) ? last : undefined;
      const head = headBeyond(anchored, linesBackwards(fd, torn?.start ?? size));
      // In a log that does not reach its anchor, a broken last line is evidence, and stays.
      const dropped = head && torn;
      if (dropped) ftruncateSync(fd, dropped.start);
      // Going on from the anchor leaves a break in such a log, which `verify` will always find.
      const entry = entryAfter(head ?? anchored, event);
      writeFileSync(fd, `${last?.ended === false && !dropped ? "\n" : ""}${JSON.stringify(entry)}\n`);
      reserveBlocks(fd, size + RESERVE_BYTES);
      fsyncSync(fd);
      if (!last?.start) syncFolderNow(dirname(this.path));
      return entry;
    } finally {
      closeSync(fd);
    }
  }
}

/** Whether this is what a write leaves that was cut short. */
function isTorn({ bytes, ended }: Line): boolean {
  return !ended && !parseEntry(bytes);
}

/** The last entry, if it is the anchored one or descends from it, as after a crash before the anchor was moved. */
function headBeyond(anchored: Head, lastFirst: Iterable<Line>): Head | undefined {
  let head: Head | undefined;
  for (const { bytes } of lastFirst) {
    const entry = parseEntry(bytes);
    if (!entry) return undefined;
    head ??= entry;
    if (anchored.sequence === 0 || entry.hash === anchored.hash) return head;
    if (entry.sequence <= anchored.sequence) return undefined;
  }
  return anchored.sequence === 0 ? ORIGIN : undefined;
}

async function checkChain(lines: AsyncIterable<Line> | Iterable<Line>, anchored: Head): Promise<Verdict> {
  let head = ORIGIN;
  const broken = (how: string): Verdict => ({ entries: head.sequence, problem: `line ${head.sequence + 1} ${how}` });
  for await (const line of lines) {
    if (isTorn(line)) break;
    const entry = parseEntry(line.bytes);
    if (!entry) return broken("was altered: it does not match its own hash");
    if (entry.sequence !== head.sequence + 1)
      return broken(`holds entry ${entry.sequence}: entries were removed or moved`);
    if (entry.previous !== head.hash) return broken("does not follow from the line before: the log was rewritten");
    if (entry.sequence === anchored.sequence && entry.hash !== anchored.hash)
      return broken("is not the entry that the agent wrote: the log was rewritten");
    head = entry;
  }
  if (head.sequence >= anchored.sequence) return { entries: head.sequence };
  return broken(`is missing: the log had ${anchored.sequence} entries, and was cut short or deleted`);
}
