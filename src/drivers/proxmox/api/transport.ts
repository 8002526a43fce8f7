// One request on one connection. A connection that is never reused or resumed always shows its certificate, and cannot
// have gone stale, which would leave it in doubt whether a change had arrived.
import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { isIP } from "node:net";
import { connect, type TLSSocket } from "node:tls";
import { Gatherer } from "../../../wire/bytes.js";
import { abortError, within } from "../../../wire/deadline.js";
import { errnoOf, HostlerError, hasCode } from "../../../wire/errors.js";
import { formatBytes, MiB } from "../../../wire/limits.js";
import type { Endpoint } from "./endpoint.js";
import { outage } from "./failures.js";

const REPLY_BYTES = 16 * MiB;
const CONNECT_MS = 10_000;

export interface Outgoing {
  method: string;
  /** Path and query. */
  target: string;
  form: string | undefined;
  waitMs: number;
  signal: AbortSignal | undefined;
}

export interface Incoming {
  status: number;
  phrase: string;
  body: Buffer;
}

export async function exchange(endpoint: Endpoint, outgoing: Outgoing): Promise<Incoming> {
  const { host, port, secureContext, name } = endpoint;
  const { waitMs, signal } = outgoing;
  if (signal?.aborted) throw abortError(signal);
  // Node's own check cannot pin: it skips `checkServerIdentity` for a certificate that no CA vouches for.
  const socket = connect({ host, port, secureContext, rejectUnauthorized: false, servername: isIP(host) ? "" : host });
  socket.on("error", () => {}).setNoDelay();
  let isSent = false;
  try {
    await within(
      { ms: Math.min(CONNECT_MS, waitMs), waitingFor: "a connection", signal },
      once(socket, "secureConnect"),
    );
    requireTrusted(endpoint, socket);
    isSent = true;
    return await within({ ms: waitMs, waitingFor: "its reply", signal }, send(endpoint, socket, outgoing));
  } catch (error) {
    if (signal?.aborted) throw abortError(signal);
    if (error instanceof HostlerError && !hasCode(error, "timeout")) throw error;
    const cause = hasCode(error, "timeout") ? error.message : (errnoOf(error) ?? "the connection broke");
    throw isSent
      ? outage("lost", `${name} did not answer (${cause}); check the URL, and that the server is well`)
      : outage("unreachable", `cannot reach ${name} (${cause}); check the URL, and that the server is up`);
  } finally {
    socket.destroy();
  }
}

function requireTrusted({ name, trust }: Endpoint, socket: TLSSocket): void {
  const shown = socket.getPeerCertificate().fingerprint256;
  if ("fingerprint" in trust ? shown === trust.fingerprint : socket.authorized) return;
  const problem =
    "fingerprint" in trust
      ? `has the fingerprint ${shown}, not the pinned one; if the certificate was renewed, confirm that on the host and pin it`
      : `fails the check against the CA file ${trust.caFile} (${socket.authorizationError}); check that file and the URL's host`;
  throw new HostlerError("invalid_request", `the certificate of ${name} ${problem}. The token was not sent`);
}

async function send(endpoint: Endpoint, socket: TLSSocket, { method, target, form }: Outgoing): Promise<Incoming> {
  const { host, port, authorization, name } = endpoint;
  // Without a length Node would send chunks, which Proxmox refuses.
  const framing =
    form === undefined
      ? {}
      : { "content-type": "application/x-www-form-urlencoded", "content-length": Buffer.byteLength(form) };
  const headers = { authorization, accept: "application/json", "user-agent": "hostler", ...framing };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    request({ createConnection: () => socket, host, port, method, path: target, headers }, resolve)
      .on("error", reject)
      .end(form);
  });
  const body = new Gatherer();
  for await (const chunk of response as AsyncIterable<Buffer>) {
    if (body.length + chunk.length > REPLY_BYTES) {
      throw new HostlerError("limit_exceeded", `a reply of ${name} is over the ${formatBytes(REPLY_BYTES)} limit`);
    }
    body.add(chunk);
  }
  return { status: response.statusCode ?? 0, phrase: response.statusMessage ?? "", body: body.bytes };
}
