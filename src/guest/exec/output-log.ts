export type OutputType = "core.exec.stdout" | "core.exec.stderr";

/** Bounds the bookkeeping when a process alternates between its two outputs byte by byte. */
const MOST_RUNS = 8192;

/** The most recent output of a process, addressed by position in all that it ever wrote. */
export class OutputLog {
  /** A ring. It starts empty and grows to `capacity` before it first wraps. */
  #ring = Buffer.alloc(0);
  /** Where each unbroken run of one output ends. */
  readonly #runs: { type: OutputType; end: number }[] = [];
  #start = 0;
  #end = 0;

  constructor(private readonly capacity: number) {}

  get start(): number {
    return this.#start;
  }

  get end(): number {
    return this.#end;
  }

  /** `data` is copied, and must not be longer than the capacity. */
  append(type: OutputType, data: Buffer): void {
    if (data.length === 0) return;
    this.#grow(this.#end + data.length);
    const copied = data.copy(this.#ring, this.#end % this.#ring.length);
    data.copy(this.#ring, 0, copied);
    this.#end += data.length;

    const runs = this.#runs;
    const last = runs.at(-1);
    if (last?.type === type) last.end = this.#end;
    else runs.push({ type, end: this.#end });
    this.#start = Math.max(this.#start, this.#end - this.capacity);
    while (runs[0] && (runs[0].end <= this.#start || runs.length > MOST_RUNS)) {
      this.#start = Math.max(this.#start, runs[0].end);
      runs.shift();
    }
  }

  /** A copy of up to `most` bytes of one output, from a position between `start` and `end`. */
  read(position: number, most: number): { type: OutputType; data: Buffer } | undefined {
    const index = this.#runs.findLastIndex((run) => run.end <= position) + 1;
    const run = this.#runs[index];
    if (!run) return undefined;
    const from = position % this.#ring.length;
    const length = Math.min(most, run.end - position, this.#ring.length - from);
    return { type: run.type, data: Buffer.from(this.#ring.subarray(from, from + length)) };
  }

  #grow(needed: number): void {
    if (needed <= this.#ring.length || this.#ring.length === this.capacity) return;
    const larger = Buffer.allocUnsafeSlow(Math.min(this.capacity, Math.max(2 * needed, 1024)));
    this.#ring.copy(larger);
    this.#ring = larger;
  }
}
