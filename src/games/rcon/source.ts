import { connect, type Socket } from "node:net";
import type { RconSettings } from "../../core/instances/spec.js";
import { Gatherer } from "../../wire/bytes.js";
import { abortingAt } from "../../wire/deadline.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { LOOPBACK } from "../../wire/network.js";
import {
  type Connection,
  connectionLost,
  MOST_REPLY_BYTES,
  type Patience,
  replyTooLong,
  wrongPassword,
} from "./connection.js";
import { type Dialect, dialects } from "./dialects.js";
import { Inbox } from "./inbox.js";
import { COMMAND, encodePacket, LOGIN, LOGIN_RESULT, OUTPUT, type Packet, PacketReader } from "./packets.js";

/** Servers split at about 4096 bytes, some a little earlier. */
const LOOKS_FULL = 3700;
const LAST_ID = 2 ** 31 - 1;

export async function openSource(settings: RconSettings, patience: Patience, signal: AbortSignal): Promise<Connection> {
  const { port, password } = settings;
  const dialect = dialects[settings.dialect];
  const connection = new SourceConnection(port, dialect, patience);
  try {
    const deadline = { ms: patience.loginMs, waitingFor: `the RCON login on port ${port}`, signal };
    await abortingAt(deadline, (signal) => connection.logIn(password, signal));
    return connection;
  } catch (error) {
    connection.close();
    if (signal.aborted || !hasCode(error, "timeout")) throw error;
    throw dialect.refusesSilently
      ? new HostlerError("unauthenticated", `${error.message}; this game may ignore a wrong password, so check it`)
      : new HostlerError("timeout", `${error.message}; try again later, and check the RCON port and kind`);
  }
}

class SourceConnection implements Connection {
  readonly #inbox = new Inbox<Packet>();
  readonly #socket: Socket;
  readonly #reader: PacketReader;
  #lastId = 0;

  constructor(
    private readonly port: number,
    private readonly dialect: Dialect,
    private readonly patience: Patience,
  ) {
    this.#reader = new PacketReader(port);
    this.#socket = connect({ host: LOOPBACK, port, noDelay: true })
      .on("data", (chunk) => this.#receive(chunk))
      .on("error", (error) => this.#inbox.end(connectionLost(port, error)))
      .on("end", () => this.close());
  }

  get usable(): boolean {
    return !this.#inbox.ended;
  }

  logIn(password: string, signal: AbortSignal): Promise<void> {
    return this.#inbox.during(async () => {
      this.#write(LOGIN, password);
      // Some servers send an empty output first.
      while ((await this.#next(signal))?.type !== LOGIN_RESULT);
    });
  }

  async run(command: string, signal: AbortSignal): Promise<string> {
    const id = this.#write(COMMAND, this.dialect.command?.(command) ?? command);
    // A character may lie across two packets, so they are joined before they are decoded.
    const reply = new Gatherer();
    await this.#inbox.during(() => this.#collect(id, reply, signal));
    if (reply.length > MOST_REPLY_BYTES) throw replyTooLong();
    const text = reply.bytes.toString();
    return this.dialect.reply?.(text) ?? text;
  }

  close(): void {
    this.#inbox.end(connectionLost(this.port));
    this.#socket.destroy();
  }

  async #collect(id: number, reply: Gatherer, signal: AbortSignal): Promise<void> {
    const { end, byOrder, overstatesSize } = this.dialect;
    let answered = false;
    let sentinel: number | undefined;
    let quietMs = overstatesSize ? this.patience.quietMs : undefined;
    for (;;) {
      const packet = await this.#next(signal, quietMs);
      if (!packet) {
        const unfinished = this.#reader.unfinished();
        if (unfinished ? !overstatesSize : !answered) continue;
        // Without ids, or with a sentinel unanswered, a straggler would spoil the next exchange.
        if (byOrder || sentinel !== undefined) this.close();
        if (unfinished) reply.add(unfinished.body);
        return;
      }
      if (packet.id === sentinel || (end === "marked" && packet.id === -1)) return;
      if (!this.#answers(packet, id)) continue;
      reply.add(packet.body);
      answered = true;
      if (end === "marked" || sentinel !== undefined) continue;
      if (end === "single" || packet.body.length < LOOKS_FULL) return;
      // Never sooner: Minecraft hangs up when one read holds two packets.
      if (end === "sentinel") sentinel = this.#write(OUTPUT, "");
      quietMs = end === "sentinel" ? this.patience.markMs : this.patience.quietMs;
    }
  }

  #answers(packet: Packet, id: number): boolean {
    const { byOrder, keepAlive } = this.dialect;
    if (keepAlive && packet.body.toString().trim() === keepAlive) return false;
    return byOrder || packet.id === id;
  }

  async #next(signal: AbortSignal, quietMs?: number): Promise<Packet | undefined> {
    const packet = await this.#inbox.next(signal, quietMs);
    if (packet?.type === LOGIN_RESULT && packet.id === -1) throw wrongPassword(this.port);
    return packet;
  }

  #write(type: number, text: string): number {
    this.#lastId = (this.#lastId % LAST_ID) + 1;
    this.#socket.write(encodePacket({ id: this.#lastId, type, body: Buffer.from(text) }));
    return this.#lastId;
  }

  #receive(chunk: Buffer): void {
    try {
      this.#inbox.add(this.#reader.read(chunk), chunk.length);
    } catch (error) {
      this.#inbox.end(HostlerError.from(error));
      this.close();
    }
  }
}
