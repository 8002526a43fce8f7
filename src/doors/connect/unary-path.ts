// Connect's adapter spends longer on a call than a sandbox takes to run `true`. So the plainest kind, a unary call in
// binary on HTTP/1.1, reaches the same handlers from here. Everything else, and anything unusual, goes to the adapter.
import type { IncomingMessage, ServerResponse } from "node:http";
import { create, type DescMethod, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { codeToHttpStatus, errorToJsonBytes } from "@connectrpc/connect/protocol-connect";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { KiB } from "../../wire/limits.js";

const MOST_BYTES = 64 * KiB;
const CONTENT_TYPE = "application/proto";

export interface UnaryRoute {
  method: DescMethod;
  /** Rejects with a ConnectError. */
  handler(input: unknown, context: { signal: AbortSignal }): unknown;
}

/** By URL path. */
export type UnaryRoutes = Map<string, UnaryRoute>;

export function isPlainUnary({
  method,
  httpVersionMajor,
  headers,
}: Pick<IncomingMessage, "method" | "httpVersionMajor" | "headers">): boolean {
  const unusual = headers["content-encoding"] ?? headers["connect-timeout-ms"];
  const small = Number(headers["content-length"]) <= MOST_BYTES;
  return method === "POST" && httpVersionMajor === 1 && headers["content-type"] === CONTENT_TYPE && small && !unusual;
}

export function serveUnary(route: UnaryRoute, request: IncomingMessage, response: ServerResponse): void {
  const chunks: Buffer[] = [];
  const controller = new AbortController();
  response.once("close", () => {
    if (!response.writableEnded) controller.abort(new HostlerError("cancelled", "the caller has gone"));
  });
  const reply = (status: number, type: string, body: Uint8Array): void => {
    response.writeHead(status, { "content-type": type, "content-length": body.length }).end(body);
  };
  request.on("data", (chunk: Buffer) => chunks.push(chunk));
  request.on("end", () =>
    answer(route, Buffer.concat(chunks), controller.signal).then(
      (body) => reply(200, CONTENT_TYPE, body),
      (thrown: unknown) => {
        const error = ConnectError.from(thrown, Code.Internal);
        reply(codeToHttpStatus(error.code), "application/json", errorToJsonBytes(error, undefined));
      },
    ),
  );
}

async function answer({ method, handler }: UnaryRoute, body: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
  let input: unknown;
  try {
    input = fromBinary(method.input, body);
  } catch (error) {
    throw new ConnectError(`not a ${method.input.typeName}: ${messageOf(error)}`, Code.InvalidArgument);
  }
  const output = (await handler(input, { signal })) as MessageInitShape<typeof method.output>;
  return toBinary(method.output, create(method.output, output));
}
