import { closeSync, fstatSync, openSync, readFileSync, renameSync, writeSync } from "node:fs";
import { join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { unless } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";

const CURSOR_BYTES = 256;
/** A full disk or table of files costs history, not the server. */
const TOLERATED = ["ENOSPC", "EDQUOT", "EIO", "EROFS", "ENOENT", "EMFILE", "ENFILE"];

/** A console's past, as two plain text files, and how far into the current run's output that reaches. */
export class History {
  readonly #path: string;
  #log: { fd: number; size: number } | undefined;
  #cursor: number | undefined;

  constructor(private readonly directory: string) {
    this.#path = join(directory, "console.log");
  }

  append(lines: readonly string[]): void {
    unless(TOLERATED, () => {
      if (this.#log && this.#log.size >= limits.consoleHistoryBytes / 2) {
        this.#closeLog();
        renameSync(this.#path, `${this.#path}.1`);
      }
      this.#log ??= this.#openLog();
      this.#log.size += writeSync(this.#log.fd, `${lines.join("\n")}\n`);
    });
  }

  /** Oldest first. */
  last(count: number): string[] {
    let lines: string[] = [];
    for (const path of [this.#path, `${this.#path}.1`]) {
      if (lines.length >= count) break;
      lines = lastLines(unless(["ENOENT"], () => readFileSync(path)) ?? Buffer.alloc(0), count - lines.length).concat(
        lines,
      );
    }
    return lines;
  }

  /** It is overwritten in place, since it changes with every chunk. */
  saveCursor(run: number, cursor: string): void {
    unless(TOLERATED, () => {
      this.#cursor ??= openSync(`${this.#path}.cursor`, "w", 0o600);
      writeSync(this.#cursor, JSON.stringify({ format: 1, run, cursor }).padEnd(CURSOR_BYTES), 0);
    });
  }

  /** Empty unless it was saved for the run that started then. */
  cursorOf(run: number): string {
    try {
      const saved = JSON.parse(readFileSync(`${this.#path}.cursor`, "utf8"));
      return saved.run === run ? saved.cursor : "";
    } catch {
      return "";
    }
  }

  close(): void {
    this.#closeLog();
    if (this.#cursor !== undefined) closeSync(this.#cursor);
    this.#cursor = undefined;
  }

  #openLog(): { fd: number; size: number } {
    makeFoldersSync(this.directory, 0o700);
    const fd = openSync(this.#path, "a", 0o600);
    return { fd, size: fstatSync(fd).size };
  }

  #closeLog(): void {
    if (this.#log) closeSync(this.#log.fd);
    this.#log = undefined;
  }
}

function lastLines(text: Buffer, count: number): string[] {
  let start = text.length - 1;
  for (let found = 0; found < count && start >= 0; found++)
    start = start === 0 ? -1 : text.lastIndexOf("\n", start - 1);
  return text
    .toString("utf8", start + 1)
    .split("\n")
    .slice(0, -1);
}
