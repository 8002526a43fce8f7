// Rust's WebRCON: JSON over a WebSocket whose path is the password.
import { WebSocket } from "ws";
import type { RconSettings } from "../../core/instances/spec.js";
import { deferred, within } from "../../wire/deadline.js";
import { errnoOf, type HostlerError } from "../../wire/errors.js";
import { requireBoundedJson } from "../../wire/json.js";
import { LOOPBACK } from "../../wire/network.js";
import {
  type Connection,
  connectionLost,
  MOST_REPLY_BYTES,
  otherProtocol,
  type Patience,
  replyTooLong,
  wrongPassword,
} from "./connection.js";
import { Inbox } from "./inbox.js";

/** A command may yield no frame or many. This one changes nothing and always answers, so it marks their end. */
const END_MARK = "serverinfo";
const FIRST_ID = 1001;
const LAST_ID = 2 ** 31 - 1;
const CLOSE_FRAME = 0x88;

export interface Frame {
  id: number;
  message: string;
}

/** Why Rust could not be reached with this password, in words that do not repeat it. */
export function webRconPasswordProblem(password: string): string | undefined {
  if (password === "" || password === "password") {
    return "Rust leaves WebRCON off when its password is empty or the default word; choose another";
  }
  if (!/^[A-Za-z0-9_.-]{1,64}$/.test(password)) {
    return 'a WebRCON password is sent as part of a URL; use at most 64 ASCII letters, digits, "_", "." and "-"';
  }
  if (/^\.\.?$/.test(password)) return "a WebRCON password of one or two dots vanishes from its URL; choose another";
  return undefined;
}

/** Undefined for anything that is not a WebRCON message. */
export function parseFrame(data: Buffer): Frame | undefined {
  try {
    requireBoundedJson(data, "the message");
    // A player's name need not be UTF-8.
    const { Identifier: id, Message: message } = JSON.parse(data.toString()) as Record<string, unknown>;
    return typeof id === "number" ? { id, message: typeof message === "string" ? message : "" } : undefined;
  } catch {
    return undefined;
  }
}

export async function openWeb(settings: RconSettings, patience: Patience, signal: AbortSignal): Promise<Connection> {
  const connection = new WebConnection(settings, patience);
  try {
    const waitingFor = `the WebRCON login on port ${settings.port}`;
    await within({ ms: patience.loginMs, waitingFor, signal }, connection.opened.promise);
    return connection;
  } catch (error) {
    connection.close();
    throw error;
  }
}

class WebConnection implements Connection {
  readonly opened = deferred();
  readonly #inbox = new Inbox<Frame>();
  readonly #socket: WebSocket;
  #nextId = FIRST_ID;

  constructor(
    { port, password }: RconSettings,
    private readonly patience: Patience,
  ) {
    const fail = (error: HostlerError): void => {
      this.opened.reject(error);
      this.#inbox.end(error);
    };
    const options = { maxPayload: MOST_REPLY_BYTES, perMessageDeflate: false, skipUTF8Validation: true };
    this.#socket = new WebSocket(`ws://${LOOPBACK}:${port}/${password}`, options)
      .on("open", () => this.opened.resolve())
      .on("message", (data: Buffer) => this.#receive(data))
      .on("unexpected-response", (_request, { statusCode }) =>
        fail(statusCode === 401 || statusCode === 403 ? wrongPassword(port) : otherProtocol(port, "WebRCON")),
      )
      .on("error", (error) => fail(explain(port, error)))
      .on("close", () => fail(connectionLost(port)));
  }

  get usable(): boolean {
    return !this.#inbox.ended && this.#socket.readyState === WebSocket.OPEN;
  }

  run(command: string, signal: AbortSignal): Promise<string> {
    return this.#inbox.during(async () => {
      const [id, mark] = [this.#write(command), this.#write(END_MARK)];
      const lines: string[] = [];
      // Kept here, since a busy server's broadcasts would never leave the connection silent.
      let giveUpAt: number | undefined;
      for (;;) {
        const frame = await this.#inbox.next(signal, giveUpAt && Math.max(1, giveUpAt - performance.now()));
        if (!frame || frame.id === mark) return lines.join("\n");
        if (frame.id !== id) continue;
        lines.push(frame.message);
        giveUpAt = performance.now() + this.patience.markMs;
      }
    });
  }

  close(): void {
    this.#socket.terminate();
  }

  #write(command: string): number {
    const id = this.#nextId;
    this.#nextId = id === LAST_ID ? FIRST_ID : id + 1;
    this.#socket.send(JSON.stringify({ Identifier: id, Message: command, Name: "WebRcon" }));
    return id;
  }

  #receive(data: Buffer): void {
    const frame = this.#inbox.listening ? parseFrame(data) : undefined;
    if (frame && frame.id >= FIRST_ID) this.#inbox.add([frame], data.length);
  }
}

function explain(port: number, error: Error & { rawPacket?: Buffer }): HostlerError {
  const code = errnoOf(error);
  // Rust turns a password down with a bare close frame where the HTTP reply should be.
  if (error.rawPacket?.[0] === CLOSE_FRAME) return wrongPassword(port);
  if (code === "WS_ERR_UNSUPPORTED_MESSAGE_LENGTH") return replyTooLong();
  return !code || /^(HPE|WS)_/.test(code) ? otherProtocol(port, "WebRCON") : connectionLost(port, error);
}
