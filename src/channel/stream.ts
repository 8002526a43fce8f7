import { type Deferred, deferred, onAbort, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { encodeDataHead, encodeFrame, type Frame } from "../wire/frames.js";
import { Inbox } from "../wire/inbox.js";
import { KiB, limits } from "../wire/limits.js";
import { type DataType, type Draft, Flag, isDataType, type Message, type MessageType } from "../wire/messages.js";
import { type Share, shareOf } from "../wire/share.js";
import { ReceiveWindow } from "./window.js";

/** How long a guest may take over an answer that involves no waiting of its own. */
export const REPLY_TIMEOUT_MS = 60_000;
const WINDOW = limits.streamWindowBytes;
const CHUNK_BYTES = 512 * KiB;
/** What a message that waits takes in memory, besides its bytes. */
const MESSAGE_COST_BYTES = 512;
const FEW_BYTES = 16 * KiB;
/** The window, the one frame that may overdraw it, and room for messages that cost no credit. */
const MOST_QUEUED_BYTES = 2 * WINDOW + limits.guestFrameBytes;
/** Each takes ten times the memory of the smallest frame. A window holds fewer of those than this. */
const MOST_QUEUED_MESSAGES = WINDOW / 32;

export interface StreamHost {
  write(...parts: Uint8Array[]): void;
  /** Whether so much waits to be sent that bulk data should not be added. */
  readonly isBacklogged: boolean;
  forget(id: number): void;
}

export function brokenProtocol(what: string): HostlerError {
  return new HostlerError("sandbox_unresponsive", `the sandbox's guest agent broke the protocol (${what}); remove it`);
}

/** The host's end of one exchange with the guest. Whoever opens it must close it. */
export class ChannelStream {
  #inbox = new Inbox<{ message: Message; cost: number }>();
  readonly #stopListening: () => void;
  readonly #share: Share;
  readonly #window: ReceiveWindow;
  readonly #stopWatchingShare: () => void;
  #queuedBytes = 0;
  /** What the share has been told is queued, which is nothing once the stream is closed. */
  #countedBytes = 0;
  #owedCredit = 0;
  #credit: number = WINDOW;
  #creditChanged: Deferred<void> | undefined;
  #open = true;

  /** `onAborted` may send last words, such as a kill, before the stream is abandoned. */
  constructor(
    readonly id: number,
    private readonly host: StreamHost,
    signal?: AbortSignal,
    onAborted?: (stream: ChannelStream) => void,
  ) {
    const abandon = (error: HostlerError): void => {
      onAborted?.(this);
      this.close(error);
    };
    this.#share = shareOf(signal);
    this.#window = new ReceiveWindow(this.#share);
    this.#stopWatchingShare = this.#share.onRefused((error) => {
      abandon(error);
      // What is queued must go now, even if nobody reads it.
      this.#inbox = new Inbox();
      this.#inbox.end(error);
    });
    this.#stopListening = onAbort(signal, abandon);
  }

  send<T extends MessageType>(type: T, payload: Draft<T>): void {
    if (this.#open) this.host.write(encodeFrame(this.id, type, payload));
  }

  /** Waits for credit as it goes. False if the stream ended first; `next` then tells why. */
  async sendData(type: DataType, data: Uint8Array): Promise<boolean> {
    let at = 0;
    do {
      const chunk = data.subarray(at, at + CHUNK_BYTES);
      while (this.#open && !this.#maySend(chunk.length)) await this.#nextChange();
      if (!this.#open) return false;
      const head = encodeDataHead(this.id, type, chunk.length);
      this.#credit -= head.length + chunk.length;
      this.host.write(head, chunk);
      at += chunk.length;
    } while (at < data.length);
    return true;
  }

  /** Resolves when the guest has passed on all the data sent so far, or the stream has ended. */
  drained(): Promise<void> {
    return this.#untilCredit(WINDOW);
  }

  /** The next message, however long it takes. Only the stream's signal or the channel's end cuts the wait short. */
  async next(): Promise<Message> {
    const taken = await this.#inbox.take();
    if (!taken) throw new HostlerError("cancelled", "the stream has ended");
    const { message, cost } = taken;
    this.#queuedBytes -= cost;
    this.#uncount(cost + MESSAGE_COST_BYTES);
    if (isDataType(message.type)) this.#owedCredit += cost;
    if (this.#owedCredit >= this.#window.bytes / 4) {
      this.send("hostler.credit", { bytes: this.#owedCredit });
      this.#owedCredit = 0;
    }
    if (message.type !== "core.error") return message;
    throw new HostlerError("unsupported", `the guest agent refused the request: ${message.payload.message}`);
  }

  /** The next message, which is due now. */
  reply(ms = REPLY_TIMEOUT_MS): Promise<Message> {
    if (this.#inbox.size > 0) return this.next();
    return within({ ms, waitingFor: "the sandbox to answer", code: "sandbox_unresponsive" }, this.next());
  }

  /** Abandons the stream if it has not ended. With `error`, a waiting reader gets that. */
  close(error?: HostlerError): void {
    this.send("hostler.cancel", {});
    this.end(error);
    this.#stopWatchingShare();
    this.#uncount(this.#countedBytes);
  }

  /** For the channel: a frame for this stream has arrived. */
  receive(frame: Frame, message: Message): void {
    if (message.type === "hostler.credit") {
      this.#credit = Math.min(WINDOW, this.#credit + message.payload.bytes);
      this.#creditChanged?.resolve();
      return;
    }
    this.#queuedBytes += frame.raw.length;
    if (this.#queuedBytes > MOST_QUEUED_BYTES || this.#inbox.size >= MOST_QUEUED_MESSAGES) {
      this.close(brokenProtocol("it sent more than its credit"));
      return;
    }
    this.#inbox.push({ message, cost: frame.raw.length });
    const credit = isDataType(message.type) ? this.#window.received(frame.raw.length) : 0;
    if (credit > 0) this.send("hostler.credit", { bytes: credit });
    if (frame.flags === Flag.terminal) this.end();
    this.#countedBytes += frame.raw.length + MESSAGE_COST_BYTES;
    this.#share.queue(frame.raw.length + MESSAGE_COST_BYTES);
  }

  /** For the channel: its backlog has gone. */
  wake(): void {
    this.#creditChanged?.resolve();
  }

  /** For the channel: nothing more will arrive. */
  end(error?: HostlerError): void {
    this.#open = false;
    this.#stopListening?.();
    this.host.forget(this.id);
    this.#window.close();
    this.#inbox.end(error);
    this.#creditChanged?.resolve();
  }

  #uncount(bytes: number): void {
    const counted = Math.min(bytes, this.#countedBytes);
    this.#countedBytes -= counted;
    this.#share.queue(-counted);
  }

  async #untilCredit(wanted: number): Promise<void> {
    while (this.#open && this.#credit < wanted) await this.#nextChange();
  }

  #nextChange(): Promise<void> {
    this.#creditChanged = deferred();
    return this.#creditChanged.promise;
  }

  /** Credit bounds one stream, and the backlog all of a guest's together. A few keystrokes need not wait for that. */
  #maySend(bytes: number): boolean {
    return this.#credit > 0 && (!this.host.isBacklogged || WINDOW - this.#credit + bytes <= FEW_BYTES);
  }
}
