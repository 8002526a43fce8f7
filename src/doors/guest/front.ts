import { constants } from "node:crypto";
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { createSecureContext, type SecureContext, TLSSocket } from "node:tls";
import { KiB } from "../../wire/limits.js";
import type { Credentials } from "./certificate.js";

/** Of connections whose caller is not known yet. */
const MOST_STRANGERS = 256;
/** For the handshake and the whole request; and again for the answer to be taken. */
const PATIENCE_MS = 10_000;

/** Call `admit` once the request has come whole from a known guest. Until then, it may be cut off. */
export type Handler = (request: IncomingMessage, response: ServerResponse, admit: () => void) => Promise<void>;

/**
 * HTTPS for hostile clients. A connection carries one request: an idle one would have to be closed some time, and that
 * packet would wake a guest that has gone to sleep.
 */
export class Front {
  readonly #http: Server;
  readonly #open = new Set<Socket>();
  /** The oldest first. */
  readonly #strangers = new Map<Socket, NodeJS.Timeout>();
  readonly #context: SecureContext;

  constructor(credentials: Credentials, handle: Handler) {
    this.#context = createSecureContext({ ...credentials, secureOptions: constants.SSL_OP_NO_RENEGOTIATION });
    const served = new WeakSet<Socket>();
    this.#http = createServer({ maxHeaderSize: 8 * KiB }, (request, response) => {
      const { socket } = request;
      if (served.has(socket)) return void socket.destroy();
      served.add(socket);
      response.setHeader("connection", "close");
      void handle(request, response, () => this.#stopTiming(socket)).finally(() => this.#time(socket));
    });
  }

  readonly accept = (plain: Socket): void => {
    plain.on("error", () => {});
    const socket = new TLSSocket(plain, { isServer: true, secureContext: this.#context });
    socket.on("error", () => socket.destroy());
    socket.once("close", () => {
      this.#stopTiming(socket);
      this.#open.delete(socket);
    });
    this.#open.add(socket);
    this.#time(socket);
    this.#http.emit("connection", socket);
  };

  close(): void {
    for (const socket of this.#open) socket.destroy();
  }

  /** The oldest makes room for the newest, so holding connections open locks nobody out. */
  #time(socket: Socket): void {
    if (socket.destroyed || this.#strangers.has(socket)) return;
    this.#strangers.set(
      socket,
      setTimeout(() => socket.destroy(), PATIENCE_MS),
    );
    const [oldest] = this.#strangers.keys();
    if (oldest && this.#strangers.size > MOST_STRANGERS) this.#stopTiming(oldest.destroy());
  }

  #stopTiming(socket: Socket): void {
    clearTimeout(this.#strangers.get(socket));
    this.#strangers.delete(socket);
  }
}
