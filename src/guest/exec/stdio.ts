import { chownSync, closeSync, constants, fchownSync, openSync } from "node:fs";
import type { Credentials } from "../../linux/credentials.js";
import { pipe, unreadBytes } from "../../linux/descriptors.js";
import { openTerminal, resizeTerminal, type TerminalSize } from "../../linux/terminal.js";
import { Outbox, WatchedFd } from "../../linux/watched-fd.js";
import { NO_BYTES } from "../../wire/bytes.js";
import { KiB } from "../../wire/limits.js";
import type { OutputType } from "./output-log.js";

/** Every output is read into this one buffer, and copied out before the next read. */
const scratch = Buffer.allocUnsafeSlow(64 * KiB);
/** Enough to empty a terminal, whose reads are small, and few enough that other commands get their turn. */
const READS_PER_TURN = 4;
const READS_TO_EMPTY_A_TERMINAL = 64;

export interface OutputListener {
  /** `data` is valid only during the call. */
  output(type: OutputType, data: Buffer): void;
  closed(): void;
}

interface Source {
  type: OutputType;
  end: WatchedFd;
}

/** Our ends of a child's standard streams: three pipes, or one terminal. */
export class Stdio {
  readonly #childEnds: (number | string)[] = [];
  readonly #sources: Source[] = [];
  #input: { end: WatchedFd; outbox: Outbox } | undefined;
  /** We hold a terminal's other side too, so that it lasts while the child closes and reopens it. */
  #slave: number | undefined;
  #listener: OutputListener | undefined;
  #flowing = true;

  /** The streams are given to `owner`, who could not otherwise reopen /dev/stdout. */
  constructor(owner: Credentials, terminal: TerminalSize | undefined, stdin: boolean) {
    try {
      if (terminal) this.#openTerminal(owner, terminal);
      else this.#openPipes(owner, stdin);
    } catch (error) {
      this.abandon();
      throw error;
    }
  }

  get childEnds(): readonly (number | string)[] {
    return this.#childEnds;
  }

  get allClosed(): boolean {
    return this.#sources.every(({ end }) => end.closed);
  }

  get takesInput(): boolean {
    return this.#input?.end.closed === false;
  }

  get hasUnread(): boolean {
    return this.#sources.some(({ end }) => !end.closed && unreadBytes(end.fd) > 0);
  }

  /** Call once the child has started. Nothing is read before `setFlowing` or its end. */
  listen(listener: OutputListener): void {
    this.#closeChildEnds();
    this.#listener = listener;
  }

  /** Call if the child never started. */
  abandon(): void {
    this.#closeChildEnds();
    this.#closeInput();
    for (const { end } of this.#sources) end.close();
    if (this.#slave !== undefined) closeSync(this.#slave);
  }

  write(data: Uint8Array, done: (written: boolean) => void): void {
    if (this.#input) this.#input.outbox.push(data, done);
    else done(false);
  }

  /** After what has been written. A terminal has no such end. */
  endInput(): void {
    if (this.#slave === undefined) this.write(NO_BYTES, () => this.#input?.end.close());
  }

  setFlowing(flowing: boolean): void {
    this.#flowing = flowing;
    for (const { end } of this.#sources) end.want("readable", flowing);
  }

  resize(size: TerminalSize): void {
    if (this.#slave !== undefined && this.#input?.end.closed === false) resizeTerminal(this.#input.end.fd, size);
  }

  /** Call when the child has ended. A terminal ends with it, once what it holds has been read. */
  childEnded(): void {
    for (const source of this.#sources)
      this.#read(source, this.#slave === undefined ? READS_PER_TURN : READS_TO_EMPTY_A_TERMINAL);
    if (this.#slave !== undefined) this.abandon();
  }

  /** Pipes stay open and drained, so that a daemon which holds them gets no SIGPIPE. */
  finish(): void {
    this.#closeInput();
    this.setFlowing(true);
  }

  #openTerminal({ uid }: Credentials, size: TerminalSize): void {
    const { master, slavePath } = openTerminal(size);
    const end = this.#addSource(master, "core.exec.stdout");
    this.#input = { end, outbox: new Outbox(end) };
    this.#slave = openSync(slavePath, constants.O_RDWR | constants.O_NOCTTY);
    this.#childEnds.push(slavePath, slavePath, slavePath);
    if (uid !== 0) chownSync(slavePath, uid, -1);
  }

  #openPipes({ uid }: Credentials, stdin: boolean): void {
    const input = stdin ? pipe() : undefined;
    this.#childEnds.push(input?.read ?? "/dev/null");
    if (input) {
      const end = new WatchedFd(input.write, () => this.#input?.outbox.flush());
      this.#input = { end, outbox: new Outbox(end) };
    }
    for (const type of ["core.exec.stdout", "core.exec.stderr"] as const) {
      const { read, write } = pipe();
      this.#childEnds.push(write);
      this.#addSource(read, type);
    }
    if (uid !== 0) for (const end of this.#childEnds) if (typeof end === "number") fchownSync(end, uid, -1);
  }

  #addSource(fd: number, type: OutputType): WatchedFd {
    const end = new WatchedFd(fd, () => {
      if (this.#input?.end === end) this.#input.outbox.flush();
      this.#read({ type, end }, READS_PER_TURN);
    });
    this.#sources.push({ type, end });
    return end;
  }

  #read({ type, end }: Source, reads: number): void {
    const regardless = reads === READS_TO_EMPTY_A_TERMINAL;
    for (let turn = 0; turn < reads && !end.closed && (this.#flowing || regardless); turn++) {
      const length = end.read(scratch);
      if (length === undefined) return;
      if (length > 0) this.#listener?.output(type, scratch.subarray(0, length));
      else {
        end.close();
        this.#listener?.closed();
      }
    }
  }

  #closeInput(): void {
    this.#input?.outbox.clear();
    this.#input?.end.close();
  }

  #closeChildEnds(): void {
    for (const end of this.#childEnds.splice(0)) if (typeof end === "number") closeSync(end);
  }
}
