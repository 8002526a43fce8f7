// restic waits for ever on a server that has gone silent, and no total deadline fits both that and a first backup of
// terabytes. The kernel's counters tell the two apart, for every command and version.
import { readFileSync } from "node:fs";
import { keyedNumber } from "../../linux/descriptors.js";
import { unless } from "../../wire/errors.js";
import { KiB } from "../../wire/limits.js";

/** More than timers and renewing a lock come to. */
const LEAST_BYTES = 32 * KiB;
const LEAST_TICKS = 200;
const SAMPLES = 10;

interface Effort {
  bytes: number;
  ticks: number;
}

function effortOf(pid: number): Effort | undefined {
  return unless(["ENOENT", "ESRCH", "EACCES"], () => {
    const [io = "", stat = ""] = ["io", "stat"].map((name) => readFileSync(`/proc/${pid}/${name}`, "latin1"));
    const [user, system] = stat
      .slice(stat.lastIndexOf(")") + 2)
      .split(" ")
      .slice(11);
    const bytes = (keyedNumber(io, "rchar:") ?? 0) + (keyedNumber(io, "wchar:") ?? 0);
    return { bytes, ticks: Number(user) + Number(system) };
  });
}

export class StallWatch {
  readonly #timer: NodeJS.Timeout;
  #mark: Effort = { bytes: 0, ticks: 0 };
  #printedBytes = 0;
  #idleSamples = 0;

  constructor(pid: number, stallMs: number, stalled: () => void) {
    this.#timer = setInterval(() => {
      const now = effortOf(pid);
      if (!now) return;
      now.bytes -= this.#printedBytes;
      if (now.bytes - this.#mark.bytes >= LEAST_BYTES || now.ticks - this.#mark.ticks >= LEAST_TICKS) {
        this.#mark = now;
        this.#idleSamples = 0;
      } else if (++this.#idleSamples === SAMPLES) stalled();
    }, stallMs / SAMPLES);
  }

  /** Talking to us is not work. */
  printed(bytes: number): void {
    this.#printedBytes += bytes;
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
