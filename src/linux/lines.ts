// The lines of a file of any size, from either end, in bounded memory.
import { read, readSync } from "node:fs";
import { promisify } from "node:util";
import { KiB } from "../wire/limits.js";

/** Longer lines are given as empty ones. */
const LONGEST_LINE = 64 * KiB;
const CHUNK = 64 * KiB;
const NEWLINE = 0x0a;
const readAt = promisify(read);

export interface Line {
  /** Without the newline. */
  bytes: Buffer;
  /** Where in the file it starts. */
  start: number;
  /** False for a last line that lacks its newline. */
  ended: boolean;
}

function lineOf(bytes: Buffer, start: number, end: number, size: number): Line {
  return { bytes: end - start > LONGEST_LINE ? Buffer.alloc(0) : bytes, start, ended: end < size };
}

/** Of the first `size` bytes. */
export async function* linesForwards(fd: number, size: number): AsyncGenerator<Line> {
  let [held, start] = [Buffer.alloc(0), 0];
  for (let at = 0; at < size; at += CHUNK) {
    const chunk = Buffer.alloc(Math.min(CHUNK, size - at));
    await readAt(fd, chunk, 0, chunk.length, at);
    let from = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, from)) {
      yield lineOf(Buffer.concat([held, chunk.subarray(from, end)]), start, at + end, size);
      [held, from, start] = [Buffer.alloc(0), end + 1, at + end + 1];
    }
    held = Buffer.concat([held, chunk.subarray(from)]).subarray(0, LONGEST_LINE);
  }
  if (start < size) yield lineOf(held, start, size, size);
}

/** The same, last first. It reads no further than it is asked to. */
export function* linesBackwards(fd: number, size: number): Generator<Line> {
  let [held, end] = [Buffer.alloc(0), size];
  for (let until = size; until > 0; until -= CHUNK) {
    const at = Math.max(0, until - CHUNK);
    let chunk = Buffer.alloc(until - at);
    readSync(fd, chunk, 0, chunk.length, at);
    for (let found = chunk.lastIndexOf(NEWLINE); found >= 0; found = chunk.lastIndexOf(NEWLINE)) {
      const start = at + found + 1;
      if (start < size) yield lineOf(Buffer.concat([chunk.subarray(found + 1), held]), start, end, size);
      [held, chunk, end] = [Buffer.alloc(0), chunk.subarray(0, found), start - 1];
    }
    held = Buffer.concat([chunk, held]).subarray(0, LONGEST_LINE);
  }
  if (size > 0) yield lineOf(held, 0, end, size);
}
