// A byte stream between a hub and a host, made of NATS messages. Those arrive in order but may be lost, and nothing slows
// their sender. So frames are numbered, data needs credit, and an end that falls silent is given up.
import { Duplex } from "node:stream";
import { deferred } from "./deadline.js";
import { HostlerError, IN_DOUBT } from "./errors.js";
import { KiB, limits } from "./limits.js";
import { type Share, UNCOUNTED } from "./share.js";

/** A frame is its kind, its number (32 bits) and its body. */
const [OPEN, DATA, CREDIT, END, RESET, BUSY] = [1, 2, 3, 4, 5, 6];
const HEADER_BYTES = 5;
const MOST_DATA_BYTES = 256 * KiB;
/** What the smallest frame counts as, so that credit also bounds their number. */
const LEAST_COST = 256;
/** A smaller frame is copied. It is a view of all that the broker sent with it, which waiting for a reader would keep. */
const WORTH_NOT_COPYING = 16 * KiB;
const CREDIT_STEP = 64 * KiB;
/** The broker drops a client that it cannot write to for ten seconds, so a slow link must never have much on its way. */
const WINDOW = { least: 2 * CREDIT_STEP, growsWithinMs: 200, shrinksAfterMs: 1000 };
const TICK_MS = 1000;
const TICKS = { toAnswer: 5, toSpeak: 3, ofSilence: 15 };

function frameOf(kind: number, number: number, parts: readonly Uint8Array[] = []): Buffer {
  const frame = Buffer.concat([new Uint8Array(HEADER_BYTES), ...parts]);
  frame.writeUInt8(kind, 0);
  frame.writeUInt32BE(number >>> 0, 1);
  return frame;
}

/** What an opening frame says, or undefined for any other. */
export function greetingIn(frame: Uint8Array): string | undefined {
  return frame[0] === OPEN ? Buffer.from(frame.subarray(HEADER_BYTES)).toString() : undefined;
}

/** The answer to a frame for a pipe that is not there, if it needs one. An opening is refused only for want of room. */
export function refusalOf(frame: Uint8Array): Buffer | undefined {
  return frame[0] === RESET || frame[0] === BUSY ? undefined : frameOf(frame[0] === OPEN ? BUSY : RESET, 0);
}

export class Pipe extends Duplex {
  readonly #answered = deferred();
  readonly #ticker = setInterval(() => this.#tick(), TICK_MS).unref();
  readonly #next = { out: 0, in: 0 };
  /** Counted in ticks rather than by the clock, so that a stall of our own is not held against the other end. */
  readonly #quiet = { out: 0, in: 0 };
  #heard = false;
  #peerEnded = false;
  #peerGone = false;
  #window: number = WINDOW.least;
  #inFlight = 0;
  #owed = 0;
  /** Its chunks are in reverse, so that the next is cheap to take. */
  #writing: { chunks: Buffer[]; done(): void; blockedAt: number } | undefined;

  /** `peer` names the other end in errors. What has not been read counts against `share`, which the pipe closes. */
  constructor(
    private readonly peer: string,
    private readonly publish: (frame: Buffer) => void,
    private readonly share: Share = UNCOUNTED,
  ) {
    super({ highWaterMark: MOST_DATA_BYTES });
    this.on("error", this.#answered.reject);
    share.onRefused((error) => this.destroy(error));
  }

  /** Nothing is written before this resolves, so if it rejects, nothing has been done. */
  open(greeting: string): Promise<void> {
    this.#send(OPEN, [Buffer.from(greeting)]);
    return this.#answered.promise;
  }

  /** Every frame from the other end, from its first. */
  receive(frame: Uint8Array): void {
    if (this.destroyed) return;
    const bytes = Buffer.from(frame.buffer, frame.byteOffset, frame.length);
    const [kind, body] = [bytes[0], bytes.subarray(HEADER_BYTES)];
    if (kind === RESET) this.cut("it closed the connection");
    else if (kind === BUSY)
      this.cut(`too many calls to it are open: ${limits.teamPipes} of a team, or ${limits.hubPipes} in all`);
    else if (bytes.length < HEADER_BYTES || bytes.readUInt32BE(1) !== this.#next.in++ >>> 0)
      this.#fail("data was lost");
    else {
      [this.#heard, this.#quiet.in] = [true, 0];
      this.#answered.resolve();
      if (kind === OPEN && this.#next.in === 1) this.#grant();
      else if (kind === DATA && !this.#peerEnded) this.#take(body);
      else if (kind === CREDIT && body.length === 4) this.#credited(body.readUInt32BE());
      else if (kind === END) this.#peerEnded = !this.push(null);
      else this.#fail("it sent nonsense");
    }
  }

  /** The other end is out of reach. If it had said all that it had to, that can still be read. */
  cut(reason: string): void {
    this.#peerGone = true;
    clearInterval(this.#ticker);
    if (this.#peerEnded) this.#pump();
    else this.#fail(reason);
  }

  override _read(): void {
    if (this.#owed >= CREDIT_STEP) this.#grant();
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    this.#writing = { chunks: writes.map(({ chunk }) => chunk).reverse(), done, blockedAt: 0 };
    this.#pump();
  }

  override _final(done: () => void): void {
    this.#send(END);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    clearInterval(this.#ticker);
    this.share.close();
    if (!(this.#peerEnded && this.writableFinished)) this.#send(RESET);
    done(error);
  }

  #send(kind: number, parts?: Uint8Array[]): void {
    this.#quiet.out = 0;
    if (!this.#peerGone) this.publish(frameOf(kind, this.#next.out++, parts));
  }

  #fail(reason: string): void {
    const message = `${this.#heard ? "lost" : "cannot reach"} ${this.peer}: ${reason}`;
    this.destroy(new HostlerError("agent_unreachable", message, this.#heard ? IN_DOUBT : {}));
  }

  #take(data: Buffer): void {
    const cost = Math.max(data.length, LEAST_COST);
    this.#owed += cost;
    this.share.queue(cost);
    if (this.destroyed) return;
    if (this.#owed > limits.pipeWindowBytes + MOST_DATA_BYTES) this.#fail("it sent more than it had credit for");
    else if (this.push(data.length < WORTH_NOT_COPYING ? new Uint8Array(data) : data)) this._read();
  }

  #grant(bytes = this.#owed): void {
    const count = Buffer.alloc(4);
    count.writeUInt32BE(bytes);
    this.#owed -= bytes;
    this.share.queue(-bytes);
    this.#send(CREDIT, [count]);
  }

  #credited(bytes: number): void {
    if (bytes === 0) return;
    this.#inFlight = Math.max(0, this.#inFlight - bytes);
    if (!this.#writing) return;
    const waited = performance.now() - this.#writing.blockedAt;
    if (waited < WINDOW.growsWithinMs) this.#window = Math.min(this.#window + CREDIT_STEP, limits.pipeWindowBytes);
    if (waited > WINDOW.shrinksAfterMs) this.#window = Math.max(this.#window / 2, WINDOW.least);
    this.#pump();
  }

  #pump(): void {
    const writing = this.#writing;
    if (!writing) return;
    while (writing.chunks.length > 0 && this.#inFlight < this.#window && !this.#peerGone) {
      const { parts, bytes } = takeBytes(writing.chunks, Math.min(MOST_DATA_BYTES, this.#window));
      this.#inFlight += Math.max(bytes, LEAST_COST);
      this.#send(DATA, parts);
    }
    writing.blockedAt = performance.now();
    if (writing.chunks.length > 0 && !this.#peerGone) return;
    this.#writing = undefined;
    writing.done();
  }

  #tick(): void {
    if (++this.#quiet.in > (this.#heard ? TICKS.ofSilence : TICKS.toAnswer)) this.#fail("it does not answer");
    else if (this.#heard && ++this.#quiet.out >= TICKS.toSpeak) this.#grant(0);
  }
}

function takeBytes(chunks: Buffer[], most: number): { parts: Buffer[]; bytes: number } {
  const parts: Buffer[] = [];
  let bytes = 0;
  for (let chunk = chunks.at(-1); chunk && bytes < most; chunk = chunks.at(-1)) {
    const part = chunk.subarray(0, most - bytes);
    if (part.length < chunk.length) chunks[chunks.length - 1] = chunk.subarray(part.length);
    else chunks.pop();
    parts.push(part);
    bytes += part.length;
  }
  return { parts, bytes };
}
