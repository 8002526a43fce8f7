import { setTimeout as sleep } from "node:timers/promises";
import { onAbort } from "../../wire/deadline.js";
import { Inbox } from "../../wire/inbox.js";
import { limits, MiB } from "../../wire/limits.js";
import { shareOf } from "../../wire/share.js";
import { History } from "./history.js";
import { LineThrottle } from "./line-throttle.js";
import type { Run } from "./runner.js";

/** A server that writes faster than this is read in part, which bounds what it can cost the agent. */
const READ_BYTES_PER_MS = (16 * MiB) / 1000;
const SHORTEST_REST_MS = 4;
const PROMPT_MS = 300;
const MOST_UNREAD_BYTES = 2 * MiB;

/** One instance's console, across all its runs. */
export class Console {
  readonly #history: History;
  readonly #followers = new Set<(lines: string[]) => void>();

  /** `heard` is told of all lines. */
  constructor(
    directory: string,
    private readonly heard: (lines: string[]) => void,
  ) {
    this.#history = new History(directory);
  }

  /** A line of our own. */
  say(text: string): void {
    this.#emit([`[hostler: ${text.replace(/\s+/g, " ")}]`]);
  }

  /** Calls `listener` with each new line. Returns the way to stop. */
  overhear(listener: (line: string) => void): () => void {
    const follower = (lines: string[]): void => lines.forEach(listener);
    this.#followers.add(follower);
    return () => this.#followers.delete(follower);
  }

  /** The server's own last lines, as one. */
  lastWords(): string {
    const said = this.#history.last(10).filter((line) => line.trim() && !line.startsWith("[hostler: "));
    return said.slice(-3).join(" / ").slice(-400);
  }

  /** Takes in a run's output until it ends. `raw` sees it before any is dropped. */
  async record(run: Run, raw: (data: Uint8Array) => void, signal: AbortSignal): Promise<void> {
    const throttle = new LineThrottle(performance.now());
    let [position, owedMs] = ["", 0];
    const emit = (lines: string[]): void => {
      this.#emit(lines);
      if (position && throttle.isBetweenLines) this.#history.saveCursor(run.startedAt, position);
    };
    const flush = (): void => emit(throttle.flush(performance.now()));
    const quiet = setTimeout(flush, PROMPT_MS);
    try {
      for await (const { data, cursor, skippedBytes } of run.output(this.#history.cursorOf(run.startedAt), signal)) {
        raw(data);
        position = cursor;
        throttle.skip(skippedBytes);
        emit(throttle.push(data, performance.now()));
        if (throttle.isHolding) quiet.refresh();
        owedMs += data.length / READ_BYTES_PER_MS;
        if (owedMs >= SHORTEST_REST_MS) owedMs = await sleep(owedMs, 0, { signal });
      }
    } finally {
      clearTimeout(quiet);
      flush();
    }
  }

  /** The last `past` lines, and then, with `follow`, each new one. A slow reader loses lines, and is told. */
  async *read(past: number, follow: boolean, signal: AbortSignal): AsyncGenerator<string[], void> {
    const inbox = new Inbox<string[]>();
    const sizeOf = (lines: string[]): number => lines.reduce((sum, line) => sum + line.length + 1, 0);
    let [unread, missed] = [0, 0];
    const follower = (lines: string[]): void => {
      if (unread > MOST_UNREAD_BYTES) missed += lines.length;
      else {
        unread += sizeOf(lines);
        inbox.push(lines);
      }
    };
    const history = this.#history.last(Math.min(past, limits.listedEntries));
    // Counted until the call ends, since a reader that follows keeps it for that long.
    shareOf(signal).queue(sizeOf(history));
    if (follow) this.#followers.add(follower);
    const stopListening = onAbort(signal, () => inbox.end());
    try {
      // Also when it is empty, so that the reader knows from when on it misses nothing.
      yield history;
      if (!follow) return;
      for await (const lines of inbox) {
        unread -= sizeOf(lines);
        yield lines;
        if (inbox.size > 0 || missed === 0) continue;
        follower([`[hostler: dropped ${missed} lines, as this reader fell behind]`]);
        missed = 0;
      }
    } finally {
      stopListening();
      this.#followers.delete(follower);
    }
  }

  close(): void {
    this.#history.close();
  }

  #emit(lines: string[]): void {
    if (lines.length === 0) return;
    this.#history.append(lines);
    this.heard(lines);
    for (const follower of this.#followers) follower(lines);
  }
}
