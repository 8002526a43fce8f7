// Every sandbox shares the agent's one thread and its memory, and a guest decides how fast it writes.
import type { Duplex } from "node:stream";
import { noteBuffered } from "../linux/garbage.js";
import { KiB, MiB } from "../wire/limits.js";

/** Some hundreds of the smallest frames. */
const SLICE_BYTES = 8 * KiB;
/** Of each turn of the event loop. A whole window of bulk data takes less. */
const SHARE_MS = 4;
/** One frame cannot be put down half-read, so the guest pays for a costly one afterwards. */
const REST = { afterMs: 50, times: 3, longestMs: 2000 };
/** What a guest sends earns it answers and more data, which must not pile up for one that does not read. */
const MOST_UNSENT_BYTES = 8 * MiB;

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Passes on what a guest sends, no faster than leaves room for the others. */
export class Intake {
  /** What has been read and not yet passed on. The link is paused for as long as there is any. */
  #held: Buffer | undefined;
  #spentMs = 0;
  #nextTurn: NodeJS.Immediate | undefined;
  #rest: NodeJS.Timeout | undefined;

  /** `take` must copy what it keeps. */
  constructor(
    private readonly link: Duplex,
    private readonly take: (bytes: Buffer) => void,
  ) {
    link.on("data", (chunk: Buffer) => {
      noteBuffered(chunk.length);
      const left = this.#held ? Buffer.concat([this.#held, chunk]) : this.#work(chunk);
      if (!left) return;
      // The chunk may only be lent.
      this.#held = Buffer.from(left);
      link.pause();
    });
    link.on("drain", () => this.#goOn());
  }

  /** The link has gone, and the guest's last words are still due. */
  finish(): void {
    const held = this.#held;
    this.#held = undefined;
    clearTimeout(this.#rest);
    if (held) this.take(held);
  }

  /** Returns what has to wait. */
  #work(bytes: Buffer): Buffer | undefined {
    for (let at = 0; at < bytes.length; at += SLICE_BYTES) {
      if (this.#spentMs > SHARE_MS || this.link.writableLength > MOST_UNSENT_BYTES) return bytes.subarray(at);
      this.#nextTurn ??= setImmediate((began) => this.#endTurn(began), cpuMs());
      const start = performance.now();
      this.take(bytes.subarray(at, at + SLICE_BYTES));
      this.#spentMs += performance.now() - start;
    }
    return undefined;
  }

  #endTurn(began: number): void {
    this.#nextTurn = undefined;
    const renew = (): void => {
      this.#spentMs = 0;
      this.#goOn();
    };
    // On a busy host, much of that time may have gone to other processes.
    const cost = this.#spentMs < REST.afterMs ? 0 : Math.min(this.#spentMs, cpuMs() - began);
    if (cost < REST.afterMs) renew();
    else this.#rest = setTimeout(renew, Math.min(REST.times * cost, REST.longestMs)).unref();
  }

  #goOn(): void {
    if (!this.#held) return;
    this.#held = this.#work(this.#held);
    if (!this.#held) this.link.resume();
  }
}
