import { chownSync, closeSync, fchownSync, writeSync } from "node:fs";
import { Socket, type SocketConstructorOpts } from "node:net";
import { Writable } from "node:stream";
import { ReadStream } from "node:tty";
import type { Credentials } from "../../linux/credentials.js";
import { pipe, unreadBytes } from "../../linux/descriptors.js";
import { openTerminal, resizeTerminal, type TerminalSize } from "../../linux/terminal.js";
import { errnoOf, unless } from "../../wire/errors.js";
import { KiB } from "../../wire/limits.js";
import type { OutputType } from "./output-log.js";

/** Every output is read into this one buffer, and copied out before the next read. */
const scratch = Buffer.allocUnsafeSlow(64 * KiB);

export interface OutputListener {
  /** `data` is valid only during the call. */
  output(type: OutputType, data: Buffer): void;
  closed(): void;
}

/** Our ends of a child's standard streams: three pipes, or one terminal. */
export class Stdio {
  input: Writable | undefined;
  readonly #childEnds: (number | string)[] = [];
  readonly #sources: { fd: number; type: OutputType; socket?: Socket }[] = [];
  #inputFd: number | undefined;
  #master: number | undefined;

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

  get isTerminal(): boolean {
    return this.#master !== undefined;
  }

  get allClosed(): boolean {
    return this.#sources.every(({ socket }) => socket?.destroyed);
  }

  get hasUnread(): boolean {
    return this.#sources.some(({ fd, socket }) => !socket?.destroyed && unless(["EIO"], () => unreadBytes(fd)));
  }

  /** Call once the child has started. */
  listen(listener: OutputListener): void {
    this.#closeChildEnds();
    for (const source of this.#sources) {
      const callback = (length: number): void => listener.output(source.type, scratch.subarray(0, length));
      const options = { readable: true, writable: false, onread: { buffer: scratch, callback } };
      source.socket = this.isTerminal
        ? new ReadStream(source.fd, options).resume()
        : new Socket({ ...options, fd: source.fd } as SocketConstructorOpts);
      // A terminal ends with EIO.
      source.socket.on("error", () => {}).on("close", () => listener.closed());
    }
    if (this.#inputFd !== undefined) this.input = new Socket({ fd: this.#inputFd, readable: false, writable: true });
    else if (this.isTerminal) this.input = this.#terminalInput();
    this.input?.on("error", () => {});
  }

  /** Call if the child never started. */
  abandon(): void {
    this.#closeChildEnds();
    for (const fd of [this.#inputFd, ...this.#sources.map(({ fd }) => fd)]) if (fd !== undefined) closeSync(fd);
  }

  setFlowing(flowing: boolean): void {
    for (const { socket } of this.#sources) {
      if (flowing) socket?.resume();
      else socket?.pause();
    }
  }

  resize(size: TerminalSize): void {
    if (this.#master !== undefined && !this.allClosed) resizeTerminal(this.#master, size);
  }

  /** A terminal hangs up. Pipes stay open and drained, so that a daemon holding them gets no SIGPIPE. */
  finish(): void {
    this.input?.destroy();
    if (this.isTerminal) for (const { socket } of this.#sources) socket?.destroy();
    else this.setFlowing(true);
  }

  #openTerminal({ uid }: Credentials, size: TerminalSize): void {
    const { master, slavePath } = openTerminal(size);
    this.#master = master;
    this.#sources.push({ fd: master, type: "core.exec.stdout" });
    this.#childEnds.push(slavePath, slavePath, slavePath);
    if (uid !== 0) chownSync(slavePath, uid, -1);
  }

  #openPipes({ uid }: Credentials, stdin: boolean): void {
    const input = stdin ? pipe() : undefined;
    this.#inputFd = input?.write;
    this.#childEnds.push(input?.read ?? "/dev/null");
    for (const type of ["core.exec.stdout", "core.exec.stderr"] as const) {
      const { read, write } = pipe();
      this.#sources.push({ fd: read, type });
      this.#childEnds.push(write);
    }
    if (uid !== 0) for (const end of this.#childEnds) if (typeof end === "number") fchownSync(end, uid, -1);
  }

  #closeChildEnds(): void {
    for (const end of this.#childEnds.splice(0)) if (typeof end === "number") closeSync(end);
  }

  /** libuv spins when it writes to a terminal's master that is full, so we write, and wait, ourselves. */
  #terminalInput(): Writable {
    const write = (data: Buffer, done: (error?: Error) => void): void => {
      let written = 0;
      try {
        if (this.#master === undefined || this.allClosed) throw new Error("the terminal has closed");
        written = writeSync(this.#master, data);
      } catch (error) {
        if (errnoOf(error) !== "EAGAIN") {
          done(error as Error);
          return;
        }
      }
      if (written === data.length) done();
      else setTimeout(write, written > 0 ? 0 : 10, data.subarray(written), done);
    };
    return new Writable({ write: (data: Buffer, _encoding, done) => write(data, done) });
  }
}
