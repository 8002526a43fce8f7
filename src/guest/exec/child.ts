import { killSession, sendSignal } from "../../linux/processes.js";
import type { ExitStatus } from "../../linux/spawn.js";
import type { ExitCause } from "../../wire/commands.js";
import { LONGEST_TIMER_MS } from "../../wire/deadline.js";
import { KiB, limits, MiB } from "../../wire/limits.js";
import type { Draft, ListedProcess, Message } from "../../wire/messages.js";
import type { Stream } from "../stream.js";
import type { ExecRequest } from "./launch.js";
import { OutputLog, type OutputType } from "./output-log.js";
import type { Stdio } from "./stdio.js";

const SIGKILL = 9;
const EPIPE = 32;
const CHUNK_BYTES = 64 * KiB;
/** How long output may stay quiet after the exit while something else still holds the pipes. */
const LINGER_MS = 100;
/** More than two pipes can hold, so anything past it was written after the exit. */
const LINGER_BYTES = 3 * MiB;

/** Most commands that take no input are over within this, and are then reported in one write, start and all. */
const PATIENCE_MS = 4;

interface Reader {
  stream: Stream;
  /** The next position to send; undefined for a stream that takes no output. */
  position: number | undefined;
  owner: boolean;
  paces: boolean;
}

export interface Epitaph {
  started: Draft<"core.exec.started">;
  exit: Draft<"core.exec.exited">;
}

/** A command that the host started: its streams, its recent output, and whoever is reading it. */
export class Child {
  readonly #log = new OutputLog(limits.replayBytes);
  readonly #readers = new Set<Reader>();
  #exit: Draft<"core.exec.exited"> | undefined;
  /** The furthest position that any reader has been sent. */
  #sent = 0;
  #finished = false;
  #flowing = false;
  #beginOwner: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #killedFor: "timeout" | "request" | undefined;

  /** `onFinished` learns whether the stream that started the command is still there to take its output. */
  constructor(
    readonly pid: number,
    private readonly request: ExecRequest,
    private readonly stdio: Stdio,
    private readonly onFinished: (collected: boolean) => void,
  ) {
    stdio.listen({ output: (type, data) => this.#record(type, data), closed: () => this.#finishIfQuiet() });
    if (request.timeout_ms) {
      this.#timer = setTimeout(() => this.#kill("timeout"), Math.min(request.timeout_ms, LONGEST_TIMER_MS));
    }
  }

  get tag(): string {
    return this.request.tag ?? "";
  }

  get running(): boolean {
    return this.#exit === undefined;
  }

  get unreadFrom(): number {
    return this.#sent;
  }

  /** All that is worth keeping of it once its output has gone. */
  get epitaph(): Epitaph | undefined {
    const started = { pid: this.pid, tag: this.tag, tty: this.request.tty, offset: this.#log.end, ended: true };
    return this.#exit && { started, exit: this.#exit };
  }

  describe(withEnv: boolean): ListedProcess {
    const { cmd, args, tty, cwd, env } = this.request;
    return { pid: this.pid, tag: this.tag, cmd, args, tty, running: this.running, cwd, ...(withEnv && { env }) };
  }

  /** Makes `stream` a reader from `offset` on, or as near as the log reaches. It can also write, resize and signal. */
  attach(
    stream: Stream,
    { output, offset, owner, paces }: { output: boolean; offset: number } & Pick<Reader, "owner" | "paces">,
  ): void {
    const position = Math.min(Math.max(offset, this.#log.start), this.#log.end);
    const reader: Reader = { stream, position: output ? position : undefined, owner, paces };
    stream.listener = {
      message: (message, consumed) => this.#obey(stream, message, consumed),
      writable: () => this.#pump(),
      cancelled: () => {
        this.#readers.delete(reader);
        // Nobody could ever find an untagged command again.
        if (owner && !this.tag) this.#kill("request");
        this.#pump();
      },
    };
    const additions = this.tag || !owner ? { tag: this.tag, tty: this.request.tty, offset: position } : {};
    const state = owner ? {} : { ended: !this.running, stdin_closed: !this.stdio.takesInput };
    const begin = (): void => {
      clearTimeout(timer);
      this.#beginOwner = undefined;
      stream.send("core.exec.started", { pid: this.pid, ...additions, ...state });
      if (stream.open) this.#readers.add(reader);
      this.#pump();
    };
    const patient = owner && output && !this.request.stdin && !this.request.tty;
    const timer = patient ? setTimeout(begin, PATIENCE_MS) : undefined;
    if (patient) this.#beginOwner = begin;
    else {
      this.#beginOwner?.();
      begin();
    }
  }

  /** `explain` names the limit that ended the command, if one did. */
  exited(status: ExitStatus, explain: () => ExitCause | undefined): void {
    clearTimeout(this.#timer);
    const cause = this.#killedFor ? undefined : explain();
    this.#exit = { ...status, cause: this.#killedFor === "timeout" && status.signal ? "timeout" : cause };
    // In this order, so that streams which have already ended are never watched.
    this.stdio.childEnded();
    this.#beginOwner?.();
    this.#finishIfQuiet();
    if (this.#finished) return;
    // A daemon may hold the pipes for ever, so we wait only for what is in them.
    const enough = this.#log.end + LINGER_BYTES;
    this.#timer = setInterval(() => {
      if (!this.stdio.hasUnread || this.#log.end > enough) this.#finish();
    }, LINGER_MS);
  }

  #obey(stream: Stream, message: Message, consumed: () => void): void {
    if (message.type === "core.exec.stdin") {
      this.#write(stream, message.payload.data, consumed);
      return;
    }
    consumed();
    if (message.type === "core.exec.resize") this.stdio.resize(message.payload);
    if (message.type !== "core.exec.signal" || this.#finished) return;
    const { signal } = message.payload;
    if (signal === SIGKILL) this.#kill("request");
    else if (signal > 0 && signal <= 64) sendSignal(-this.pid, signal);
  }

  #write(stream: Stream, data: Uint8Array, consumed: () => void): void {
    if (data.length === 0) {
      this.stdio.endInput();
      consumed();
      return;
    }
    this.stdio.write(data, (written) => {
      const message = "the command's standard input is closed";
      if (!written) stream.send("core.exec.stdin.error", { errno: EPIPE, errno_name: "EPIPE", message });
      consumed();
    });
  }

  #kill(reason: "timeout" | "request"): void {
    if (this.#finished) return;
    this.#killedFor ??= reason;
    killSession(this.pid);
  }

  #record(type: OutputType, data: Buffer): void {
    if (this.#finished) return;
    this.#log.append(type, data);
    this.#pump();
  }

  #finishIfQuiet(): void {
    if (this.#exit && !this.#beginOwner && this.stdio.allClosed) this.#finish();
  }

  #finish(): void {
    if (this.#finished) return;
    clearInterval(this.#timer);
    this.#finished = true;
    this.stdio.finish();
    this.onFinished([...this.#readers].some(({ owner, position }) => owner && position !== undefined));
    this.#pump();
  }

  #pump(): void {
    if (this.#beginOwner) return;
    for (const reader of this.#readers) this.#feed(reader);
    // The command waits for the reader that started it; without one, for the fastest; without any, for nobody.
    const reading = [...this.#readers].filter(({ position, paces }) => paces && position !== undefined);
    const pacers = reading.some(({ owner }) => owner) ? reading.filter(({ owner }) => owner) : reading;
    const flowing = this.#finished || pacers.length === 0 || pacers.some(({ position }) => position === this.#log.end);
    if (flowing !== this.#flowing) this.stdio.setFlowing(flowing);
    this.#flowing = flowing;
  }

  #feed(reader: Reader): void {
    const { stream } = reader;
    while (reader.position !== undefined && reader.position < this.#log.end) {
      if (!stream.writable) return;
      const missed = this.#log.start - reader.position;
      if (missed > 0) stream.send("hostler.process.gap", { bytes: missed });
      const position = Math.max(reader.position, this.#log.start);
      const chunk = this.#log.read(position, CHUNK_BYTES);
      if (chunk) stream.sendData(chunk.type, chunk.data);
      reader.position = position + (chunk?.data.length ?? 0);
      this.#sent = Math.max(this.#sent, reader.position);
    }
    if (!this.#finished || !this.#exit) return;
    this.#readers.delete(reader);
    stream.send("core.exec.exited", this.#exit);
  }
}
