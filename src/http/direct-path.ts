// Connect's adapter spends longer on a call than a sandbox takes to run `true`, and copies bulk data several times. So
// the plainest calls, binary Connect on HTTP/1.1, reach the same handlers from here. All others go to the adapter.
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { type DescMessage, type DescMethod, fromBinary, type MessageInitShape } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { codeToHttpStatus, errorToJson } from "@connectrpc/connect/protocol-connect";
import { lengthOf, readBody, writeBody, writeCounted } from "../wire/bodies.js";
import {
  END_OF_STREAM,
  encoded,
  envelope,
  enveloped,
  envelopes,
  MOST_MESSAGE_BYTES,
  STREAM_TYPE,
  UNARY_TYPE,
} from "../wire/envelopes.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { decodingCost } from "../wire/protobuf.js";
import { shareOf, withShare } from "../wire/share.js";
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
  const share = shareOf(request);
  withShare(controller.signal, share);
  share.onRefused((error) => controller.abort(error));
  abortWhenCallerLeaves(request, response, controller);
  void (route.method.methodKind === "unary" ? serveUnary : serveStream)(route, request, response, controller.signal);
}

async function serveUnary(
  { method, handler }: Route,
  request: IncomingMessage,
  response: ServerResponse,
  signal: AbortSignal,
): Promise<void> {
  const share = shareOf(request);
  const reply = (status: number, type: string, parts: Uint8Array[]): Promise<void> =>
    writeBody(response.writeHead(status, { "content-type": type, "content-length": lengthOf(parts) }), parts, share);
  try {
    const body = await readBody(request, Number(request.headers["content-length"]), share, "request");
    await share.reserve("request", decodingCost(method.input, body));
    const output = (await handler(decode(method, body), { signal })) as Reply;
    void reply(200, UNARY_TYPE, encoded(method.output, output));
  } catch (thrown) {
    const error = connectErrorOf(thrown);
    const body = Buffer.from(JSON.stringify(errorToJson(error, undefined)));
    void reply(codeToHttpStatus(error.code), "application/json", [body]);
  }
}

async function serveStream(
  { method, handler }: Route,
  request: IncomingMessage,
  response: ServerResponse,
  signal: AbortSignal,
): Promise<void> {
  const share = shareOf(request);
  async function* inputs(): AsyncGenerator<unknown> {
    let isFirst = true;
    for await (const { body } of envelopes(request, share)) {
      const cost = decodingCost(method.input, body);
      await share.reserve("request", cost);
      yield decode(method, body);
      if (!isFirst) share.release("request", cost);
      isFirst = false;
    }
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
      await writeCounted(response, enveloped(method.output, output), share);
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
  try {
    return fromBinary(input, body);
  } catch (cause) {
    throw new HostlerError("invalid_request", `not a ${input.typeName}: ${messageOf(cause)}`);
  }
}

function connectErrorOf(thrown: unknown): ConnectError {
  return thrown instanceof ConnectError ? thrown : toConnectError(fromThrown(thrown));
}
