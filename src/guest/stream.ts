import { encodeDataHead, encodeFrame } from "../wire/frames.js";
import { catalogue, type DataType, type Draft, Flag, type Message, type MessageType } from "../wire/messages.js";

/** What a stream needs of its connection. */
export interface Outlet {
  write(frame: Buffer): void;
  writeData(stream: Stream, head: Buffer, data: Uint8Array): void;
  forget(stream: Stream): void;
}

export interface StreamListener {
  /** For a data message, call `consumed` once the bytes have left our memory. That lets the host send more. */
  message?(message: Message, consumed: () => void): void;
  /** The stream has credit again. */
  writable?(): void;
  /** The host has abandoned the stream, or is gone. */
  cancelled?(): void;
}

/** One exchange with the host, from its opening frame to its terminal one. */
export class Stream {
  listener: StreamListener = {};
  #credit: number;
  #open = true;

  constructor(
    readonly id: number,
    window: number,
    private readonly outlet: Outlet,
  ) {
    this.#credit = window;
  }

  get open(): boolean {
    return this.#open;
  }

  /** Whether to send more data now. The last frame may overdraw the credit. */
  get writable(): boolean {
    return this.#open && this.#credit > 0;
  }

  send<T extends MessageType>(type: T, payload: Draft<T>): void {
    if (!this.#open) return;
    this.outlet.write(encodeFrame(this.id, type, payload));
    if (catalogue[type].flags === Flag.terminal) this.close();
  }

  /** `data` must not change afterwards: it goes to the socket uncopied. */
  sendData(type: DataType, data: Uint8Array): void {
    if (!this.#open) return;
    const head = encodeDataHead(this.id, type, data.length);
    this.#credit -= head.length + data.length;
    this.outlet.writeData(this, head, data);
  }

  grant(bytes: number): void {
    this.#credit += bytes;
    if (this.writable) this.listener.writable?.();
  }

  cancel(): void {
    if (!this.#open) return;
    this.close();
    this.listener.cancelled?.();
  }

  close(): void {
    this.#open = false;
    this.outlet.forget(this);
  }
}
