import { closeSync } from "node:fs";
import koffi from "koffi";
import { setNonBlocking } from "./descriptors.js";
import { libc } from "./libc.js";

const read = libc("long read(int, void *, size_t)");
const write = libc("long write(int, void *, size_t)");

const [EAGAIN, EINTR] = [11, 4];

/**
 * A pipe, terminal or character device on the event loop. Node's own streams take no character device, spin on a full
 * terminal, lose the end of one that hangs up, and cost more to make than a short command takes to run.
 */
export class WatchedFd {
  #poll: ReturnType<typeof koffi.node.poll> | undefined;
  readonly #wanted = { readable: false, writable: false };
  #closed = false;

  /** `ready` is called when what is wanted can be done, or can never be. Takes over `fd`. */
  constructor(
    readonly fd: number,
    private readonly ready: () => void,
  ) {
    setNonBlocking(fd);
  }

  get closed(): boolean {
    return this.#closed;
  }

  want(event: "readable" | "writable", wanted: boolean): void {
    if (this.#closed || this.#wanted[event] === wanted) return;
    this.#wanted[event] = wanted;
    if (!this.#wanted.readable && !this.#wanted.writable) this.#poll?.stop();
    else if (this.#poll) this.#poll.start(this.#wanted, this.#polled);
    else this.#poll = koffi.node.poll(this.fd, this.#wanted, this.#polled);
  }

  /** How many bytes were read: 0 at the end, however it came, and undefined if there are none yet. */
  read(into: Uint8Array): number | undefined {
    const length = read.unchecked(this.fd, into, into.length);
    if (length >= 0) return length;
    return [EAGAIN, EINTR].includes(koffi.errno()) ? undefined : 0;
  }

  /** How many bytes were written, which may be none. Undefined if nobody will ever read them. */
  write(data: Uint8Array): number | undefined {
    const length = write.unchecked(this.fd, data, data.length);
    if (length >= 0) return length;
    return [EAGAIN, EINTR].includes(koffi.errno()) ? 0 : undefined;
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#poll?.close();
    closeSync(this.fd);
  }

  // koffi calls back outside Node's own scope, where no promise or tick would run afterwards.
  readonly #polled = (): void => {
    setImmediate(() => this.#closed || this.ready());
  };
}

/** Writes to a descriptor in order, as fast as it takes data. Call `flush` whenever it is ready. */
export class Outbox {
  readonly #queue: { data: Uint8Array; done: (written: boolean) => void }[] = [];

  constructor(private readonly target: WatchedFd) {}

  push(data: Uint8Array, done: (written: boolean) => void): void {
    if (this.#queue.push({ data, done }) === 1) this.flush();
  }

  flush(): void {
    for (let next = this.#queue[0]; next; next = this.#queue[0]) {
      const length = this.target.closed ? undefined : next.data.length && this.target.write(next.data);
      if (length !== undefined && length < next.data.length) {
        next.data = next.data.subarray(length);
        if (length > 0) continue;
        break;
      }
      this.#queue.shift();
      next.done(length !== undefined);
    }
    this.target.want("writable", this.#queue.length > 0);
  }

  /** Fails what is still waiting. */
  clear(): void {
    for (const { done } of this.#queue.splice(0)) done(false);
    this.target.want("writable", false);
  }
}
