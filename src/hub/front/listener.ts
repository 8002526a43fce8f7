import { once } from "node:events";
import { createServer, type Server, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import type { Log } from "../../core/log.js";
import type { HttpFront } from "../../http/front.js";
import { cannotListen, listenTcp } from "../../linux/tcp-listener.js";
import { type Address, isLoopback } from "../../wire/address.js";
import { HostlerError } from "../../wire/errors.js";

const TLS_HANDSHAKE = 0x16;
const FIRST_BYTE_MS = 30_000;
const USE_TLS = JSON.stringify({
  code: "invalid_argument",
  message: "this hub needs TLS; begin its URL with https://",
});

export interface Credentials {
  cert: string;
  key: string;
}

/** TLS, and plain HTTP from this machine alone: for a reverse proxy, or a client that can neither pin nor take a CA. */
export class Listener {
  readonly #server: Server;
  readonly #tls;

  constructor(
    private readonly front: HttpFront,
    credentials: Credentials,
    log: Log,
  ) {
    this.#tls = createTlsServer(
      { ...credentials, ALPNProtocols: ["h2", "http/1.1"], handshakeTimeout: FIRST_BYTE_MS },
      front.accept,
    );
    this.#tls.on("tlsClientError", (_, socket) => socket.destroy());
    this.#server = createServer({ noDelay: true }, (socket) => this.#sniff(socket));
    this.#server.on("error", (err) => log.debug({ err }, "a listener failed"));
  }

  /** Gives the port. `flag` is the one that sets the address. */
  listen(address: Address, flag: string): Promise<number> {
    return listenTcp(this.#server, address).catch((cause: unknown) => {
      throw cannotListen(address, cause, `check ${flag}`);
    });
  }

  renew(credentials: Credentials): void {
    this.#tls.setSecureContext(credentials);
  }

  close(): Promise<void> {
    this.#server.close();
    return this.front.close();
  }

  #sniff(socket: Socket): void {
    socket.on("error", () => socket.destroy()).setTimeout(FIRST_BYTE_MS, () => socket.destroy());
    socket.once("readable", () => {
      const first: Buffer | null = socket.read();
      if (!first) return void socket.destroy();
      if (first[0] !== TLS_HANDSHAKE && !isLoopback(socket.remoteAddress)) {
        const head = `HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n`;
        return void socket.resume().end(head + USE_TLS, () => setTimeout(() => socket.destroy(), 1000));
      }
      socket.setTimeout(0).unshift(first);
      if (first[0] === TLS_HANDSHAKE) this.#tls.emit("connection", socket);
      else this.front.accept(socket);
    });
  }
}

/** The first of `ports` that is free, or else any. */
export async function freePort(host: string, ports: (number | undefined)[]): Promise<number> {
  for (const port of [...ports.flatMap((each) => each || []), 0]) {
    const server = createServer();
    const taken = await listenTcp(server, { host, port: Math.min(port, 0xffff) }).catch(() => undefined);
    if (taken === undefined) continue;
    await once(server.close(), "close");
    return taken;
  }
  throw new HostlerError("invalid_request", `cannot listen on ${host}; check the address`);
}
