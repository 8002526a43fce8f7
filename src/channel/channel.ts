import type { Duplex } from "node:stream";
import { corkForThisTick } from "../wire/cork.js";
import { abortError, deferred, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { encodeFrame, type Frame, FrameSplitter, isRefusal, openEnvelope, readMessage } from "../wire/frames.js";
import { MOST_HOST_REQUESTS } from "../wire/guest-boot.js";
import { limits, MiB } from "../wire/limits.js";
import {
  catalogue,
  type Draft,
  FEATURES,
  type Feature,
  GENERATION,
  type Message,
  type MessageType,
  type Payload,
  slotOf,
  slotRange,
} from "../wire/messages.js";
import { Intake } from "./intake.js";
import { brokenProtocol, ChannelStream, type StreamHost } from "./stream.js";
import { NARROW_WINDOW_BYTES } from "./window.js";

const HANDSHAKE_TIMEOUT_MS = 60_000;
/** The slot after those of the relay's clients. */
const OWN_IDS = slotRange(limits.relayClients);
/** Credit keeps an honest guest's backlog far below this. */
const MOST_UNSENT_BYTES = 256 * MiB;
const BACKLOG_BYTES = 4 * MiB;

export interface Occupant {
  receive(frame: Frame, message: Message): void;
  /** The channel has closed. */
  evict(): void;
}

/** The host's end of the link to a guest agent. The guest is not trusted: every frame is checked and bounded. */
export class GuestChannel implements StreamHost {
  readonly #streams = new Map<number, ChannelStream>();
  readonly #slots = new Map<number, Occupant>();
  readonly #handshake = deferred();
  readonly #closed = deferred<HostlerError>();
  #closedBy: HostlerError | undefined;
  #ready: Payload<"core.ready"> | undefined;
  #generation = GENERATION;
  #nextId = OWN_IDS.id_start;
  #acknowledged = false;
  #unanswered = 0;
  #wasBacklogged = false;
  /** Answers the guest's own requests, and never rejects. Without it they are dropped. */
  answer: ((body: Uint8Array) => Promise<Uint8Array>) | undefined;

  private constructor(private readonly link: Duplex) {
    const splitter = new FrameSplitter(
      {
        frame: (frame) => this.#receive(frame),
        badLength: (_id, { message }) => this.close(brokenProtocol(message)),
      },
      // A small frame from Node's pool, while it waits for its reader, would keep all the others around it.
      Buffer.allocUnsafeSlow,
    );
    const intake = new Intake(link, (bytes) => void (this.#closedBy ?? splitter.push(bytes)));
    const lost = (): void => {
      intake.finish();
      this.close(new HostlerError("sandbox_not_running", "the sandbox stopped or was paused"));
    };
    link.on("drain", () => {
      if (!this.#wasBacklogged) return;
      this.#wasBacklogged = false;
      for (const stream of this.#streams.values()) stream.wake();
    });
    link.on("error", lost).on("end", lost).on("close", lost).resume();
  }

  /** Takes over `link`, and resolves once the guest is ready. */
  static async open(link: Duplex, signal?: AbortSignal): Promise<GuestChannel> {
    const channel = new GuestChannel(link);
    const waitingFor = "the guest agent to get ready";
    try {
      await within(
        { ms: HANDSHAKE_TIMEOUT_MS, waitingFor, code: "sandbox_unresponsive", signal },
        channel.#handshake.promise,
      );
      return channel;
    } catch (error) {
      channel.close(HostlerError.from(error));
      throw error;
    }
  }

  get ready(): Payload<"core.ready"> {
    if (!this.#ready) throw new HostlerError("internal_error", "the channel is not open yet");
    return this.#ready;
  }

  /** Resolves, with the reason, when the link is gone. */
  get closed(): Promise<HostlerError> {
    return this.#closed.promise;
  }

  get isOpen(): boolean {
    return this.#closedBy === undefined;
  }

  get isBacklogged(): boolean {
    return this.link.writableLength > BACKLOG_BYTES;
  }

  get hasRelayClients(): boolean {
    return this.#slots.size > 0;
  }

  has(feature: Feature): boolean {
    return this.#ready?.hostler?.features.includes(feature) ?? false;
  }

  /** An older guest would skip a field that it does not know. `what` completes "too old to …". */
  require(feature: Feature, what: string): void {
    if (this.has(feature)) return;
    throw new HostlerError("unsupported", `this sandbox's guest agent is too old to ${what}; make a new sandbox`);
  }

  request<T extends MessageType>(
    type: T,
    payload: Draft<T>,
    signal?: AbortSignal,
    onAborted?: (stream: ChannelStream) => void,
  ): ChannelStream {
    if (signal?.aborted) throw abortError(signal);
    this.#requireSupport(type);
    const id = this.#freeId();
    const frame = encodeFrame(id, type, payload);
    const stream = new ChannelStream(id, this, signal, onAborted);
    this.#streams.set(id, stream);
    this.write(frame);
    return stream;
  }

  /** Sends a message that belongs to no stream. */
  notify<T extends MessageType>(type: T, payload: Draft<T>): void {
    this.#requireSupport(type);
    this.write(encodeFrame(0, type, payload));
  }

  /** Hands the frames of the lowest free slot to `occupant`, until `vacate`. */
  occupy(occupant: Occupant): number | undefined {
    let slot = 0;
    while (this.#slots.has(slot)) slot++;
    if (slot >= limits.relayClients || this.#closedBy) return undefined;
    this.#slots.set(slot, occupant);
    return slot;
  }

  vacate(slot: number): void {
    this.#slots.delete(slot);
  }

  write(...parts: Uint8Array[]): void {
    if (this.#closedBy) return;
    if (this.link.writableLength > MOST_UNSENT_BYTES) {
      this.close(brokenProtocol("it has stopped reading"));
      return;
    }
    corkForThisTick(this.link);
    for (const part of parts) this.link.write(part);
    this.#wasBacklogged ||= this.isBacklogged;
  }

  forget(id: number): void {
    this.#streams.delete(id);
  }

  /** Fails every open stream with `reason`. The guest and its commands run on. */
  close(reason: HostlerError): void {
    if (this.#closedBy) return;
    this.#closedBy = reason;
    this.link.destroy();
    this.#handshake.reject(reason);
    for (const stream of [...this.#streams.values()]) stream.end(reason);
    for (const occupant of this.#slots.values()) occupant.evict();
    this.#closed.resolve(reason);
  }

  #requireSupport(type: MessageType): void {
    if (this.#closedBy) throw this.#closedBy;
    if (catalogue[type].generation > this.#generation || (type.startsWith("hostler.") && !this.#ready?.hostler)) {
      throw new HostlerError("unsupported", `this sandbox's guest agent does not know ${type}; make a new sandbox`);
    }
  }

  #freeId(): number {
    do {
      this.#nextId = this.#nextId + 1 < OWN_IDS.id_end_exclusive ? this.#nextId + 1 : OWN_IDS.id_start;
    } while (this.#streams.has(this.#nextId));
    return this.#nextId;
  }

  #receive(frame: Frame): void {
    if (this.#closedBy) return;
    const envelope = openEnvelope(frame);
    if (isRefusal(envelope)) {
      this.close(brokenProtocol(envelope.message));
      return;
    }
    const message = readMessage(frame, envelope);
    const stream = this.#streams.get(frame.id);
    // A type that we do not know may only be newer than we are.
    if (isRefusal(message))
      (message.kind === "unsupported_message_type" ? stream : this)?.close(brokenProtocol(message.message));
    else if (message.type === "hostler.host.request") this.#serve(message.payload);
    else if (frame.id === 0) this.#greet(message, envelope.v);
    else if (stream) stream.receive(frame, message);
    else this.#slots.get(slotOf(frame.id))?.receive(frame, message);
  }

  /** An honest guest stays within both bounds, so past them no answer is owed. */
  #serve({ request, body }: Payload<"hostler.host.request">): void {
    if (!this.answer || this.#unanswered >= MOST_HOST_REQUESTS || body.length > limits.lifecycleFrameBytes) return;
    this.#unanswered++;
    void this.answer(body).then((answer) => {
      this.#unanswered--;
      this.write(encodeFrame(0, "hostler.host.response", { request, body: answer }));
    });
  }

  #greet({ type, payload }: Message, generation: number): void {
    if (this.#ready) return;
    if (type === "core.init.resolved" && !this.#acknowledged) this.notify("core.init.ack", {});
    this.#acknowledged = true;
    if (type !== "core.ready") return;
    const { hostler, agent_version } = payload;
    this.#ready = {
      ...payload,
      agent_version: agent_version.slice(0, 64),
      hostler: hostler && { ...hostler, features: FEATURES.filter((feature) => hostler.features.includes(feature)) },
    };
    this.#generation = Math.min(GENERATION, generation);
    if (hostler) this.write(encodeFrame(0, "hostler.hello", { window: NARROW_WINDOW_BYTES }));
    this.#handshake.resolve();
  }
}
