// Connect's adapter spends longer on a call than a sandbox takes to run `true`, and copies bulk data several times. So
// the plainest calls, binary Connect on HTTP/1.1, reach the same handlers from here. All others go to the adapter.
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { codeToHttpStatus, errorToJson } from "@connectrpc/connect/protocol-connect";
import {
  END_OF_STREAM,
  envelope,
  enveloped,
  envelopes,
  MOST_MESSAGE_BYTES,
  STREAM_TYPE,
  UNARY_TYPE,
  writeAll,
} from "../wire/envelopes.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { requireBoundedMessage } from "../wire/protobuf.js";
import { abortWhenCallerLeaves } from "./caller-signal.js";
import { fromThrown, toConnectError } from "./errors.js";

const LAST_INPUT_MS = 250;

type Reply = MessageInitShape<DescMessage>;

export type Handler = (input: unknown, context: { signal: AbortSignal }) => unknown;

interface Route {
  method: DescMethod;
  handler: Handler;
}

export function isPlain(
  { methodKind }: DescMethod,
  request: Pick<IncomingMessage, "method" | "httpVersionMajor" | "headers">,
): boolean {
  const { method, httpVersionMajor, headers } = request;
  const unusual = headers["content-encoding"] ?? headers["connect-content-encoding"] ?? headers["connect-timeout-ms"];
  if (method !== "POST" || httpVersionMajor !== 1 || unusual) return false;
  if (methodKind !== "unary") return headers["content-type"] === STREAM_TYPE;
  return headers["content-type"] === UNARY_TYPE && Number(headers["content-length"]) <= MOST_MESSAGE_BYTES;
}

export function serveDirectly(route: Route, request: IncomingMessage, response: ServerResponse): void {
  const controller = new AbortController();
  abortWhenCallerLeaves(request, response, controller);
  void (route.method.methodKind === "unary" ? serveUnary : serveStream)(route, request, response, controller.signal);
}

function serveUnary(
  { method, handler }: Route,
  request: IncomingMessage,
  response: ServerResponse,
  signal: AbortSignal,
): void {
  const chunks: Buffer[] = [];
  const reply = (status: number, type: string, body: Uint8Array): void => {
    response.writeHead(status, { "content-type": type, "content-length": body.length }).end(body);
  };
  request.on("data", (chunk: Buffer) => chunks.push(chunk));
  request.on("end", async () => {
    try {
      const output = (await handler(decode(method, Buffer.concat(chunks)), { signal })) as Reply;
      reply(200, UNARY_TYPE, toBinary(method.output, create(method.output, output)));
    } catch (thrown) {
      const error = connectErrorOf(thrown);
      reply(
        codeToHttpStatus(error.code),
        "application/json",
        Buffer.from(JSON.stringify(errorToJson(error, undefined))),
      );
    }
  });
}

async function serveStream(
  { method, handler }: Route,
  request: IncomingMessage,
  response: ServerResponse,
  signal: AbortSignal,
): Promise<void> {
  async function* inputs(): AsyncGenerator<unknown> {
    for await (const { body } of envelopes(request)) yield decode(method, body);
  }
  response.setHeader("content-type", STREAM_TYPE);
  let ending = {};
  try {
    const outputs =
      method.methodKind === "client_streaming"
        ? [await handler(inputs(), { signal })]
        : handler(await only(inputs()), { signal });
    for await (const output of outputs as AsyncIterable<Reply>) {
      if (response.destroyed) return;
      await writeAll(response, enveloped(method.output, output));
    }
  } catch (thrown) {
    ending = { error: errorToJson(connectErrorOf(thrown), undefined) };
  }
  // A client that is still writing when the answer comes may see only its own broken pipe.
  if (!request.complete && !request.destroyed) {
    await once(request.resume(), "end", { signal: AbortSignal.timeout(LAST_INPUT_MS) }).catch(() => {});
  }
  response.end(envelope(END_OF_STREAM, Buffer.from(JSON.stringify(ending))));
}

async function only(inputs: AsyncIterator<unknown>): Promise<unknown> {
  const first = await inputs.next();
  if (first.done || !(await inputs.next()).done)
    throw new HostlerError("invalid_request", "this call takes exactly one message");
  return first.value;
}

function decode({ input }: DescMethod, body: Uint8Array): unknown {
  requireBoundedMessage(input, body);
  try {
    return fromBinary(input, body);
  } catch (cause) {
    throw new HostlerError("invalid_request", `not a ${input.typeName}: ${messageOf(cause)}`);
  }
}

function connectErrorOf(thrown: unknown): ConnectError {
  return thrown instanceof ConnectError ? thrown : toConnectError(fromThrown(thrown));
}
