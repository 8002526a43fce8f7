// The Connect protocol over fetch. Connect's own client for browsers refuses the calls that take a stream.
import {
  create,
  type DescMessage,
  type DescMethod,
  type DescService,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { createEnvelopeReadableStream, encodeEnvelope } from "@connectrpc/connect/protocol";
import { HostlerError } from "../../src/wire/errors.js";
import { errorFromWire } from "../../src/wire/rpc-errors.js";

const END_OF_STREAM = 2;

/** A browser cannot stream a request, so a call that takes a stream gets one message. */
export type Client<S extends DescService> = {
  [Name in keyof S["method"]]: (
    input: MessageInitShape<S["method"][Name]["input"]>,
    signal?: AbortSignal,
  ) => S["method"][Name]["methodKind"] extends "server_streaming"
    ? AsyncIterable<MessageShape<S["method"][Name]["output"]>>
    : Promise<MessageShape<S["method"][Name]["output"]>>;
};

export interface Endpoint {
  headers: Record<string, string>;
  /** The call is sent even if the page is closing. */
  keepalive?: boolean | undefined;
  onUnauthenticated(error: HostlerError): void;
}

type Input = MessageInitShape<DescMessage>;

/** Its calls throw HostlerError. */
export function clientOf<S extends DescService>(service: S, endpoint: Endpoint): Client<S> {
  const calls = service.methods.map((method) => [
    method.localName,
    (input: Input, signal?: AbortSignal) => {
      const answers = call(endpoint, method, input, signal);
      return method.methodKind === "server_streaming" ? answers : lastOf(answers);
    },
  ]);
  return Object.fromEntries(calls) as Client<S>;
}

async function lastOf<T>(answers: AsyncIterable<T>): Promise<T | undefined> {
  let last: T | undefined;
  for await (const answer of answers) last = answer;
  return last;
}

async function* call(endpoint: Endpoint, method: DescMethod, input: Input, signal?: AbortSignal): AsyncGenerator {
  const isUnary = method.methodKind === "unary";
  const message = toBinary(method.input, create(method.input, input));
  // A reader that leaves early must give its connection back: on HTTP/1.1 a browser has six.
  const left = new AbortController();
  let isOver = false;
  try {
    const response = await fetch(`/${method.parent.typeName}/${method.name}`, {
      method: "POST",
      headers: { ...endpoint.headers, "content-type": isUnary ? "application/proto" : "application/connect+proto" },
      body: (isUnary ? message : encodeEnvelope(0, message)) as BodyInit,
      signal: signal ? AbortSignal.any([signal, left.signal]) : left.signal,
      keepalive: endpoint.keepalive,
      credentials: "omit",
      redirect: "error",
    });
    if (!response.ok || !response.body) throw errorFromWire(await response.json().catch(() => ({})), response.status);
    if (isUnary) yield fromBinary(method.output, new Uint8Array(await response.arrayBuffer()));
    else for await (const data of messagesOf(response.body)) yield fromBinary(method.output, data);
    isOver = true;
  } catch (cause) {
    if (signal?.aborted) throw HostlerError.from(signal.reason);
    if (!(cause instanceof HostlerError)) throw unreachable(cause);
    if (cause.code === "unauthenticated") endpoint.onUnauthenticated(cause);
    throw cause;
  } finally {
    if (!isOver) left.abort();
  }
}

async function* messagesOf(body: ReadableStream<Uint8Array>): AsyncGenerator<Uint8Array> {
  const reader = createEnvelopeReadableStream(body).getReader();
  for (;;) {
    const { value } = await reader.read();
    if (!value) throw unreachable();
    if (!(value.flags & END_OF_STREAM)) yield value.data;
    else {
      // Read to its end, the connection can be used again.
      await reader.read();
      const { error } = JSON.parse(new TextDecoder().decode(value.data)) as { error?: unknown };
      if (error) throw errorFromWire(error);
      return;
    }
  }
}

function unreachable(cause?: unknown): HostlerError {
  return new HostlerError("agent_unreachable", "the connection to Hostler is lost; check that it still runs", {
    cause,
  });
}
