import type { Socket } from "node:net";
import { noteBuffered } from "../linux/garbage.js";
import { NO_BYTES } from "../wire/bytes.js";
import {
  encodeFrame,
  encodeRefusal,
  type Frame,
  FrameSplitter,
  isRefusal,
  openEnvelope,
  type Refusal,
} from "../wire/frames.js";
import { MiB } from "../wire/limits.js";
import { Flag, GENERATION, isDataType, type Message, slotRange } from "../wire/messages.js";
import { type Share, UNCOUNTED } from "../wire/share.js";
import type { GuestChannel } from "./channel.js";
import { call } from "./commands.js";
import { ReceiveWindow } from "./window.js";

const SIGKILL = 9;
/** A client whose data waits in the guest beyond this is not read until some of it has gone on. */
const MOST_UNCONSUMED_BYTES = 4 * MiB;
const MOST_UNSENT_BYTES = 128 * MiB;
/** What a write that waits takes in memory, besides its bytes. */
const WRITE_COST_BYTES = 512;
const PROBE_MS = 1000;
/** These are the agent's to send: they concern the whole guest, or the credit that the relay keeps for its clients. */
const RESERVED =
  /^(hostler\.(hello|credit|configure|flush|thaw|refresh|lifecycle|host\..*)|core\.(init\.ack|clock\.sync|relay\..*))$/;

export interface RelayListener {
  /** A stream has opened. Returns what to call when it has ended. */
  streamOpened(): () => void;
  shutdownRequested(): void;
}

/** One outside client. Its frames pass unchanged; the relay adds the flow control that it knows nothing of. */
export class RelayClient {
  readonly #streams = new Map<number, { command: boolean; window: ReceiveWindow; ended: () => void }>();
  readonly #range: ReturnType<typeof slotRange>;
  #unconsumed = 0;
  #unsent = 0;
  #probe: NodeJS.Timeout | undefined;

  /** What the client has not read counts against `share`, which is closed when it leaves. */
  constructor(
    private readonly socket: Socket,
    private readonly channel: GuestChannel,
    private readonly listener: RelayListener,
    private readonly share: Share = UNCOUNTED,
  ) {
    share.onRefused(() => socket.destroy());
    socket.once("close", () => share.close());
    socket.on("error", () => socket.destroy());
    const slot = channel.occupy({
      receive: (frame, message) => this.#toClient(frame, message),
      evict: () => socket.destroy(),
    });
    this.#range = slotRange(slot ?? 0);
    if (slot === undefined) {
      socket.destroy();
      return;
    }
    const splitter = new FrameSplitter({
      frame: (frame) => this.#toGuest(frame),
      badLength: (id, refusal) => this.#refuse(id, refusal),
    });
    socket.on("data", (chunk: Buffer) => {
      noteBuffered(2 * chunk.length);
      splitter.push(chunk);
    });
    socket.on("close", () => this.#leave(slot));
    socket.write(this.#hello());
  }

  #hello(): Buffer {
    const range = Buffer.alloc(8);
    range.writeUInt32BE(this.#range.id_start, 0);
    range.writeUInt32BE(this.#range.id_end_exclusive, 4);
    return Buffer.concat([
      range,
      encodeFrame(0, "core.ready", { ...this.channel.ready, hostler: { features: ["attach"] } }),
    ]);
  }

  #toGuest(frame: Frame): void {
    if (this.socket.destroyed) return;
    if (frame.id === 0 && frame.flags === Flag.shutdown) {
      this.listener.shutdownRequested();
      return;
    }
    if (frame.id < this.#range.id_start || frame.id >= this.#range.id_end_exclusive) {
      this.socket.destroy();
      return;
    }
    const envelope = openEnvelope(frame);
    if (isRefusal(envelope)) {
      this.#refuse(frame.id, envelope);
      return;
    }
    const type = envelope.t;
    if (RESERVED.test(type)) {
      this.#refuse(
        frame.id,
        {
          kind: "unsupported_message_type",
          message: "not for relay clients",
          offending_type: type,
        },
        envelope.v,
      );
      return;
    }
    if (frame.flags === Flag.start && !this.#streams.has(frame.id)) {
      this.#streams.set(frame.id, {
        command: type === "core.exec.request",
        window: new ReceiveWindow(this.share),
        ended: this.listener.streamOpened(),
      });
    } else if (type === "core.tcp.close" || type === "hostler.cancel") this.#end(frame.id);
    if (isDataType(type)) this.#account(frame.raw.length);
    this.channel.write(frame.raw);
  }

  #toClient(frame: Frame, message: Message): void {
    if (message.type === "hostler.credit") {
      this.#account(-message.payload.bytes);
      return;
    }
    if (frame.flags === Flag.terminal) this.#end(frame.id);
    const credit = (bytes: number): void => this.channel.write(encodeFrame(frame.id, "hostler.credit", { bytes }));
    const isData = isDataType(message.type);
    const added = isData ? this.#streams.get(frame.id)?.window.received(frame.raw.length) : 0;
    if (added) credit(added);
    this.#send(frame.raw, isData ? () => credit(frame.raw.length) : undefined);
  }

  #send(bytes: Uint8Array, written?: () => void): void {
    if (this.#unsent > MOST_UNSENT_BYTES) this.socket.destroy();
    if (this.socket.destroyed) return;
    const cost = bytes.length + WRITE_COST_BYTES;
    this.#unsent += cost;
    this.socket.write(bytes, () => {
      this.#unsent -= cost;
      this.share.queue(-cost);
      written?.();
    });
    this.share.queue(cost);
  }

  #refuse(id: number, refusal: Refusal, generation: number = GENERATION): void {
    if (this.#streams.has(id)) this.channel.write(encodeFrame(id, "hostler.cancel", {}));
    this.#end(id);
    const answer = encodeRefusal(id, generation, refusal);
    if (answer) this.#send(answer);
  }

  #account(bytes: number): void {
    this.#unconsumed = Math.max(0, this.#unconsumed + bytes);
    if (this.#unconsumed > MOST_UNCONSUMED_BYTES) {
      this.socket.pause();
      // A socket that is not being read reports its peer's death only to a write.
      this.#probe ??= setInterval(() => this.#send(NO_BYTES), PROBE_MS);
    } else if (this.#probe) {
      clearInterval(this.#probe);
      this.#probe = undefined;
      this.socket.resume();
    }
  }

  #end(id: number): void {
    const stream = this.#streams.get(id);
    stream?.ended();
    stream?.window.close();
    this.#streams.delete(id);
  }

  #leave(slot: number): void {
    clearInterval(this.#probe);
    for (const [id, { command }] of this.#streams) {
      if (command) this.channel.write(encodeFrame(id, "core.exec.signal", { signal: SIGKILL }));
      this.#end(id);
    }
    this.channel.write(encodeFrame(0, "core.relay.client.disconnected", this.#range));
    // Frames for this client may still be on their way. The slot is free once the guest has answered after them.
    call(this.channel, "hostler.process.list", {})
      .catch(() => {})
      .then(() => this.channel.vacate(slot));
  }
}
