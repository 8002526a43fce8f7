import { asBuffer } from "../../wire/bytes.js";
import { formatBytes, limits } from "../../wire/limits.js";

const NEWLINE = 0x0a;
const BURST = 10 * limits.consoleLinesPerSecond;
/** A long line costs as much as several. */
const BYTES_PER_LINE = 256;
const NOTICE_EVERY_MS = 1000;

/** Turns a server's output into lines, in bounded memory and at a bounded rate, and says what that has cost. */
export class LineThrottle {
  #allowance = BURST;
  #partial: Buffer[] = [];
  #partialBytes = 0;
  /** The rest of the current line is not wanted: its start was cut, or dropped. */
  #skipping = false;
  #dropped = { lines: 0, bytes: 0 };
  #refilledAt: number;
  #noticedAt = Number.NEGATIVE_INFINITY;

  constructor(now: number) {
    this.#refilledAt = now;
  }

  get isBetweenLines(): boolean {
    return this.#partialBytes === 0;
  }

  /** Whether `flush` would have anything to say. */
  get isHolding(): boolean {
    return this.#partialBytes + this.#dropped.lines + this.#dropped.bytes > 0;
  }

  /** Output that never reached us. */
  skip(bytes: number): void {
    this.#dropped.bytes += bytes;
  }

  push(chunk: Uint8Array, now: number): string[] {
    this.#allowance = Math.min(
      BURST,
      this.#allowance + ((now - this.#refilledAt) * limits.consoleLinesPerSecond) / 1000,
    );
    this.#refilledAt = now;
    const data = asBuffer(chunk);
    const lines = now - this.#noticedAt >= NOTICE_EVERY_MS ? this.#notice(now) : [];
    for (let at = 0; at < data.length; ) {
      if (this.#allowance < 1 && this.#partialBytes === 0 && !this.#skipping) {
        this.#dropAll(data.subarray(at));
        break;
      }
      const newline = data.indexOf(NEWLINE, at);
      const end = newline < 0 ? data.length : newline;
      if (!this.#skipping) lines.push(...this.#add(data.subarray(at, end), newline >= 0));
      if (newline >= 0) this.#skipping = false;
      at = end + 1;
    }
    return lines;
  }

  /** A line without an end, such as a prompt, and what has been dropped since the last notice. */
  flush(now: number): string[] {
    return [...(this.#partialBytes > 0 ? [this.#take()] : []), ...this.#notice(now)];
  }

  #add(part: Buffer, ends: boolean): string[] {
    const room = limits.consoleLineBytes - this.#partialBytes;
    // A copy, since the chunk may be a small view of a large frame.
    this.#partial.push(ends ? part.subarray(0, room) : Buffer.from(part.subarray(0, room)));
    this.#partialBytes += Math.min(room, part.length);
    this.#skipping = part.length > room;
    if (this.#skipping) return [`${this.#take()} [hostler: the rest of this line is cut]`];
    return ends ? [this.#take()] : [];
  }

  #take(): string {
    const line = Buffer.concat(this.#partial)
      .toString()
      .replace(/(?<!\r)\r+$/, "");
    this.#allowance -= 1 + Math.floor(this.#partialBytes / BYTES_PER_LINE);
    [this.#partial, this.#partialBytes] = [[], 0];
    return line;
  }

  #dropAll(data: Buffer): void {
    this.#skipping = data[data.length - 1] !== NEWLINE;
    let count = Number(this.#skipping);
    for (let at = 0; at < data.length; at++) if (data[at] === NEWLINE) count++;
    this.#dropped.lines += count;
  }

  #notice(now: number): string[] {
    const { lines, bytes } = this.#dropped;
    if (lines + bytes === 0) return [];
    [this.#dropped, this.#noticedAt] = [{ lines: 0, bytes: 0 }, now];
    const lost = [...(lines > 0 ? [`${lines} lines`] : []), ...(bytes > 0 ? [`${formatBytes(bytes)} of output`] : [])];
    return [`[hostler: dropped ${lost.join(" and ")}, which came too fast]`];
  }
}
