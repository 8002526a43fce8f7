import { createServer as createHttp1Server, type IncomingMessage, type ServerResponse } from "node:http";
import { createServer as createHttp2Server, type ServerHttp2Session } from "node:http2";
import type { Duplex } from "node:stream";
import type { connectNodeAdapter } from "@connectrpc/connect-node";
import type { MemoryBudget } from "../wire/budget.js";
import { until } from "../wire/deadline.js";
import { HTTP2_WINDOW_BYTES, openShare } from "./shares.js";
import { takeUpgrades, type Upgrader } from "./upgrades.js";

const HTTP2_PREFACE = "PRI";
const FIRST_BYTES_MS = 30_000;
/** Longer than Wrenn's control plane keeps an idle connection, so that it is always the one to close. */
const KEEP_ALIVE_MS = 620_000;
const LAST_REPLIES_MS = 500;

export type RequestHandler = ReturnType<typeof connectNodeAdapter>;
export type Exchange = Parameters<RequestHandler>;

/** HTTP/1.1 and HTTP/2 on the same connections, told apart by their first bytes. */
export class HttpFront {
  readonly #sockets = new Set<Duplex>();
  readonly #http1;
  readonly #http2;
  #answering = 0;

  constructor(budget: MemoryBudget, handler: RequestHandler, upgrade: Upgrader) {
    const counted: RequestHandler = (request, response) => {
      this.#answering++;
      response.once("close", () => this.#answering--);
      openShare(budget, request as IncomingMessage, response as ServerResponse);
      handler(request, response);
    };
    // Uploads and terminals have no length that a timeout could suit.
    this.#http1 = createHttp1Server(
      { requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS },
      counted,
    );
    this.#http1.on("request", closeIfAnsweredEarly);
    takeUpgrades(this.#http1, budget, upgrade);
    // The server is handed its connections, and starts to watch their timeouts only on this event.
    this.#http1.emit("listening");
    this.#http2 = createHttp2Server({ settings: { initialWindowSize: HTTP2_WINDOW_BYTES } }, counted);
    this.#http2.on("session", (session) => {
      session.setLocalWindowSize(8 << 20);
      endWhenIdle(session);
    });
  }

  readonly accept = (socket: Duplex): void => {
    this.#sockets.add(socket);
    const silent = setTimeout(() => socket.destroy(), FIRST_BYTES_MS);
    socket.on("error", () => socket.destroy());
    socket.once("close", () => {
      clearTimeout(silent);
      this.#sockets.delete(socket);
    });
    const sniff = (): void => {
      const start: Buffer | null = socket.read(HTTP2_PREFACE.length);
      if (!start) {
        socket.once("readable", sniff);
        return;
      }
      clearTimeout(silent);
      socket.unshift(start);
      (start.toString("latin1") === HTTP2_PREFACE ? this.#http2 : this.#http1).emit("connection", socket);
    };
    sniff();
  };

  /** Gives replies that are on their way a moment, then cuts every connection. */
  async close(): Promise<void> {
    await until({ ms: LAST_REPLIES_MS, waitingFor: "replies" }, () => this.#answering === 0).catch(() => {});
    this.#http1.close();
    for (const socket of this.#sockets) socket.destroy();
  }
}

/** Node does this for HTTP/1.1 alone. A stream may be silent for as long as it likes. */
function endWhenIdle(session: ServerHttp2Session): void {
  let streams = 0;
  const idle = setTimeout(() => streams === 0 && session.destroy(), KEEP_ALIVE_MS).unref();
  session.once("close", () => clearTimeout(idle));
  session.on("stream", (stream) => {
    streams++;
    stream.once("close", () => --streams === 0 && !session.destroyed && idle.refresh());
  });
}

/** When an upload is refused part of the way through, nobody reads the rest, so the connection is of no more use. */
function closeIfAnsweredEarly(request: IncomingMessage, response: ServerResponse): void {
  const { socket } = request;
  response.once("finish", () => {
    if (request.complete) return;
    request.removeAllListeners("readable").resume();
    // Not at once: a client whose write fails may never read the answer.
    const timer = setTimeout(() => request.complete || socket.destroy(), 2000).unref();
    request.once("end", () => clearTimeout(timer));
  });
}
