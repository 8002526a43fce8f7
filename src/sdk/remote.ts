// Connections to a hub, or to an agent's TCP listener.
import { Agent, type AgentOptions } from "node:http";
import type { TLSSocket } from "node:tls";
import { isLoopback } from "../wire/address.js";
import { HostlerError } from "../wire/errors.js";
import { pinIn, pinOf } from "../wire/pin.js";
import type { ConnectionOptions } from "./types/client.js";

const HANDSHAKE_MS = 30_000;

export function remoteAgent(
  url: string,
  token: string | undefined,
  tls: ConnectionOptions["tls"],
  pooling: AgentOptions,
): Agent {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
    throw new HostlerError("invalid_request", "the agent's URL must look like https://HOST:PORT or http://HOST:PORT");
  }
  const pin = pinIn(token);
  if (url.startsWith("http:")) {
    if (!pin || isLoopback(new URL(url).hostname)) return new Agent(pooling);
    throw new HostlerError("invalid_request", "this token is for a hub, which needs TLS; begin its URL with https://");
  }
  const https = process.getBuiltinModule("node:https");
  if (!pin) return new https.Agent({ ...pooling, ...tls });
  // A resumed session shows no certificate.
  const agent = new https.Agent({ ...pooling, ...tls, rejectUnauthorized: false, maxCachedSessions: 0 });
  const connect = agent.createConnection.bind(agent);
  agent.createConnection = (options, done) => {
    withPin(connect(options) as TLSSocket, pin).then(
      (socket) => done?.(null, socket),
      (error: Error) => done?.(error, undefined as never),
    );
    return undefined;
  };
  return agent;
}

/** Nothing is sent before this resolves. A certificate that is good by the usual rules passes too, as a proxy's would. */
function withPin(socket: TLSSocket, pin: string): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => socket.destroy(new Error("no answer")), HANDSHAKE_MS);
    socket.on("error", reject).once("close", () => clearTimeout(timer));
    socket.once("secureConnect", () => {
      clearTimeout(timer);
      const { raw } = socket.getPeerCertificate();
      if (socket.authorized || (raw && pinOf(raw) === pin)) return resolve(socket);
      const message = "the server does not have the key of the hub that made this token; check the URL and the token";
      socket.destroy(new HostlerError("unauthenticated", message));
    });
  });
}
