// The client's half of the Connect protocol, in its binary form on HTTP/1.1. Connect's own transport costs as much as
// the rest of an exec together, and loads fetch, HTTP/2 and zlib into every start of the CLI.

import {
  type ClientRequest,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type RequestOptions,
  request,
} from "node:http";
import { type DescMethod, type DescService, fromBinary } from "@bufbuild/protobuf";
import { lengthOf, readBody } from "../wire/bodies.js";
import { abortError, deferred, onAbort } from "../wire/deadline.js";
import { END_OF_STREAM, encoded, enveloped, envelopes, STREAM_TYPE, UNARY_TYPE, writeAll } from "../wire/envelopes.js";
import { errnoOf, HostlerError, hasCode, IN_DOUBT, messageOf } from "../wire/errors.js";
import { requireBoundedJson } from "../wire/json.js";
import { limits } from "../wire/limits.js";
import { requireBoundedMessage } from "../wire/protobuf.js";
import { errorFromWire } from "../wire/rpc-errors.js";
import type { Client } from "../wire/services.js";
import { type Share, shareOf, UNCOUNTED } from "../wire/share.js";
import type { Abortable } from "./types/common.js";

/** Room for the longest listing. A hub reads its hosts' replies through here, and does not trust them. */
const MOST_REPLY_VALUES = 30 * limits.listedEntries;

/** Where the agent is, and how to get connections to it. */
export type Endpoint = RequestOptions & {
  headers: OutgoingHttpHeaders;
  servername?: string;
  /** Given by a hub, whose calls count against its memory budget even if no caller's share pays for them. */
  openShare?: () => Share;
};

export function clientOf<S extends DescService>(service: S, endpoint: Endpoint): Client<S> {
  const calls = service.methods.map((method) => {
    const kind =
      method.methodKind === "unary" ? unary : method.methodKind === "server_streaming" ? serverStream : clientStream;
    return [method.localName, (input: never, { signal }: Abortable = {}) => kind(endpoint, method, input, signal)];
  });
  return Object.fromEntries(calls) as Client<S>;
}

/** One HTTP request and its response. */
class Exchange {
  readonly request: ClientRequest;
  readonly share: Share;
  readonly #ownShare: Share | undefined;
  readonly #response = deferred<IncomingMessage>();
  readonly #stopListening: () => void;
  #received: IncomingMessage | undefined;
  #failure: HostlerError | undefined;

  constructor(endpoint: Endpoint, method: DescMethod, signal: AbortSignal | undefined) {
    if (signal?.aborted) throw abortError(signal);
    const type = method.methodKind === "unary" ? UNARY_TYPE : STREAM_TYPE;
    this.request = request({
      ...endpoint,
      method: "POST",
      path: `${endpoint.path ?? ""}/${method.parent.typeName}/${method.name}`,
      headers: { ...endpoint.headers, "content-type": type },
    });
    this.request.on("response", this.#response.resolve).on("error", (error) => {
      // The response would only say that it was cut short.
      if (hasCode(error, "capacity_unavailable")) this.#failure ??= error;
      this.#response.reject(error);
    });
    this.#ownShare = shareOf(signal) === UNCOUNTED ? endpoint.openShare?.() : undefined;
    this.share = this.#ownShare ?? shareOf(signal);
    this.#stopListening = onAbort(signal, (error) => this.fail(error));
  }

  fail(error: HostlerError): void {
    this.#failure ??= error;
    this.#response.reject(error);
    this.request.destroy();
  }

  /** Resolves with a response that is no error. */
  async response(): Promise<IncomingMessage> {
    const response = await this.#response.promise;
    this.#received = response;
    if (response.statusCode === 200) return response;
    const error = errorFromWire(parseJson(await this.bodyOf(response)), response.statusCode);
    if (
      response.statusCode !== 404 ||
      error.code !== "unsupported" ||
      !/\.(Fleet|Join)Service\//.test(this.request.path)
    )
      throw error;
    throw new HostlerError("unsupported", "this is an agent, and only a hub has a fleet; check the URL");
  }

  bodyOf(response: IncomingMessage): Promise<Buffer> {
    const length = response.headers["content-length"];
    return readBody(response, length === undefined ? undefined : Number(length), this.share, "reply");
  }

  explain(cause: unknown): HostlerError {
    if (this.#failure || cause instanceof HostlerError) return this.#failure ?? (cause as HostlerError);
    const lost = ["ECONNRESET", "EPIPE"].includes(errnoOf(cause) ?? "");
    const message = lost
      ? "lost the agent; sandboxes keep running"
      : `cannot reach the agent: ${messageOf(cause) || errnoOf(cause)}`;
    return new HostlerError("agent_unreachable", message, { cause, ...(lost && IN_DOUBT) });
  }

  /** An exchange that ran to its end leaves its connection for the next one. Any other is cut. */
  close(): void {
    this.#stopListening();
    this.#ownShare?.close();
    if (!(this.request.writableEnded && this.#received?.complete)) this.request.destroy();
  }
}

function encoding<T>(encode: () => T): T {
  try {
    return encode();
  } catch (cause) {
    throw new HostlerError("invalid_request", messageOf(cause), { cause });
  }
}

async function unary(
  endpoint: Endpoint,
  method: DescMethod,
  input: never,
  signal: AbortSignal | undefined,
): Promise<unknown> {
  // A user of the SDK may change its buffer as soon as the call has returned a promise. A hub does not.
  const uncopied = encoding(() => encoded(method.input, input));
  const parts = endpoint.openShare || uncopied.length === 1 ? uncopied : [Buffer.concat(uncopied)];
  const exchange = new Exchange(endpoint, method, signal);
  try {
    exchange.request.setHeader("content-length", lengthOf(parts));
    for (const part of parts.slice(0, -1)) exchange.request.write(part);
    exchange.request.end(parts.at(-1));
    return decode(method, await exchange.bodyOf(await exchange.response()));
  } catch (error) {
    throw exchange.explain(error);
  } finally {
    exchange.close();
  }
}

async function* serverStream(
  endpoint: Endpoint,
  method: DescMethod,
  input: never,
  signal: AbortSignal | undefined,
): AsyncGenerator<unknown> {
  const parts = encoding(() => enveloped(method.input, input));
  const exchange = new Exchange(endpoint, method, signal);
  exchange.request.end(Buffer.concat(parts));
  yield* replies(exchange, method);
}

async function clientStream(
  endpoint: Endpoint,
  method: DescMethod,
  inputs: AsyncIterable<never>,
  signal: AbortSignal | undefined,
): Promise<unknown> {
  const exchange = new Exchange(endpoint, method, signal);
  const send = async ({ request: sink }: Exchange): Promise<void> => {
    for await (const input of inputs) {
      if (sink.destroyed) return;
      await writeAll(
        sink,
        encoding(() => enveloped(method.input, input)),
      );
    }
    sink.end();
  };
  // The agent may answer before it has been sent everything.
  send(exchange).catch((error: unknown) => exchange.fail(HostlerError.from(error)));
  let only: unknown;
  for await (const reply of replies(exchange, method)) only = reply;
  return only;
}

async function* replies(exchange: Exchange, method: DescMethod): AsyncGenerator<unknown> {
  try {
    let ending: { error?: unknown } | undefined;
    for await (const { flags, body } of envelopes(await exchange.response(), exchange.share, "reply")) {
      if (flags & END_OF_STREAM) ending = parseJson(body) ?? {};
      else yield decode(method, body);
    }
    if (!ending)
      throw new HostlerError("agent_unreachable", "the agent's reply was cut short; sandboxes keep running", IN_DOUBT);
    if (ending.error) throw errorFromWire(ending.error);
  } catch (error) {
    throw exchange.explain(error);
  } finally {
    exchange.close();
  }
}

function decode({ output }: DescMethod, body: Uint8Array): unknown {
  requireBoundedMessage(output, body, MOST_REPLY_VALUES);
  return fromBinary(output, body);
}

function parseJson(bytes: Buffer): object | undefined {
  try {
    requireBoundedJson(bytes, "an error");
    return JSON.parse(bytes.toString());
  } catch {
    return undefined;
  }
}
