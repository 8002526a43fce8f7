import type { Duplex } from "node:stream";
import { noteBuffered } from "../linux/garbage.js";
import { corkForThisTick } from "../wire/cork.js";
import { messageOf } from "../wire/errors.js";
import {
  encodeFrame,
  encodeRefusal,
  type Frame,
  FrameSplitter,
  isRefusal,
  openEnvelope,
  type Refusal,
  readMessage,
} from "../wire/frames.js";
import { limits, MiB } from "../wire/limits.js";
import {
  catalogue,
  type Draft,
  Flag,
  GENERATION,
  isDataType,
  type Message,
  type MessageType,
} from "../wire/messages.js";
import { SpareBuffers } from "./spare-buffers.js";
import { type Outlet, Stream } from "./stream.js";

/** A host that counts no credit is held back by the socket once this much of its data waits here. */
const UNCOUNTED_BACKLOG_BYTES = 8 * MiB;

export interface ConnectionListener {
  /** A message that opens `stream`. */
  request(message: Message, stream: Stream): void;
  /** A message that belongs to no stream. */
  notice(message: Message): void;
  closed(): void;
}

/** The guest's end of the channel: checks each frame, routes it to its stream, and keeps the credit accounts. */
export class Connection implements Outlet {
  readonly #streams = new Map<number, Stream>();
  /** Set once the host has announced that it counts credit. */
  #window: number | undefined;
  readonly #buffers = new SpareBuffers();
  #backlog = 0;

  constructor(
    private readonly link: Duplex,
    private readonly listener: ConnectionListener,
  ) {
    const splitter = new FrameSplitter(
      {
        frame: (frame) => this.#receive(frame),
        badLength: (id, refusal) => this.#refuse(id, GENERATION, refusal),
      },
      this.#buffers.allocate,
    );
    link.on("data", (chunk: Buffer) => splitter.push(chunk));
    link.on("error", () => link.destroy());
    link.on("end", () => link.destroy());
    link.on("close", () => {
      this.cancelStreams(() => true);
      listener.closed();
    });
  }

  send<T extends MessageType>(id: number, type: T, payload: Draft<T>): void {
    this.write(encodeFrame(id, type, payload));
  }

  write(frame: Uint8Array, written?: () => void): void {
    if (this.link.destroyed) return;
    corkForThisTick(this.link);
    this.link.write(frame, written);
  }

  writeData(stream: Stream, head: Buffer, data: Uint8Array): void {
    noteBuffered(data.length);
    const cost = head.length + data.length;
    this.write(head);
    this.write(data, this.#window === undefined ? () => stream.grant(cost) : undefined);
  }

  forget(stream: Stream): void {
    if (this.#streams.get(stream.id) === stream) this.#streams.delete(stream.id);
  }

  cancelStreams(matches: (id: number) => boolean): void {
    for (const stream of [...this.#streams.values()]) if (matches(stream.id)) stream.cancel();
  }

  close(): void {
    this.link.destroy();
  }

  #receive(frame: Frame): void {
    const envelope = openEnvelope(frame);
    const message = isRefusal(envelope) ? envelope : readMessage(frame, envelope);
    const generation = isRefusal(envelope) ? GENERATION : envelope.v;
    if (isRefusal(message)) {
      // The sender has counted it against its credit all the same.
      if (isDataType(message.offending_type ?? "")) this.#hold(frame)();
      this.#refuse(frame.id, generation, message);
      return;
    }
    try {
      if (catalogue[message.type].from !== "guest") this.#route(frame, generation, message);
    } catch (error) {
      const refusal: Refusal = { kind: "invalid_payload", message: messageOf(error), offending_type: message.type };
      this.#refuse(frame.id, generation, refusal);
    }
  }

  #route(frame: Frame, generation: number, message: Message): void {
    const stream = this.#streams.get(frame.id);
    if (frame.flags === Flag.start) {
      if (stream || frame.id === 0) {
        const reason = `id ${frame.id} is not free for a new stream`;
        this.#refuse(frame.id, generation, { kind: "invalid_session", message: reason, offending_type: message.type });
        return;
      }
      const opened = new Stream(frame.id, this.#window ?? limits.streamWindowBytes, this);
      this.#streams.set(frame.id, opened);
      this.listener.request(message, opened);
    } else if (message.type === "hostler.hello") this.#window = message.payload.window;
    else if (message.type === "hostler.credit") stream?.grant(message.payload.bytes);
    else if (message.type === "hostler.cancel" || message.type === "core.error") stream?.cancel();
    else if (frame.id === 0) this.listener.notice(message);
    else this.#deliver(frame, message, stream);
  }

  #deliver(frame: Frame, message: Message, stream: Stream | undefined): void {
    const consumed = isDataType(message.type) ? this.#hold(frame) : () => {};
    if (stream?.listener.message) {
      stream.listener.message(message, consumed);
      return;
    }
    consumed();
    const error = `no stream has id ${frame.id}`;
    if (!stream && message.type === "core.fs.data") this.send(frame.id, "core.fs.response", { ok: false, error });
    if (!stream && message.type === "core.tcp.data") this.send(frame.id, "core.tcp.failed", { error });
  }

  /** Accounts for data that now sits in our memory, and returns the way to release it. */
  #hold({ id, raw }: Frame): () => void {
    const bytes = raw.length;
    if (this.#window !== undefined) {
      return () => {
        this.#buffers.release(raw);
        this.send(id, "hostler.credit", { bytes });
      };
    }
    this.#backlog += bytes;
    if (this.#backlog > UNCOUNTED_BACKLOG_BYTES) this.link.pause();
    return () => {
      this.#backlog -= bytes;
      if (this.#backlog <= UNCOUNTED_BACKLOG_BYTES) this.link.resume();
    };
  }

  /** Ends stream `id` with an error. */
  #refuse(id: number, generation: number, refusal: Refusal): void {
    this.#streams.get(id)?.cancel();
    const answer = encodeRefusal(id, generation, refusal);
    if (answer) this.write(answer);
  }
}
