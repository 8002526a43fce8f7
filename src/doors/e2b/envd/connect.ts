// The Connect protocol in JSON, which is all that E2B's SDKs speak to a sandbox.
import { Code } from "@connectrpc/connect";
import { codeFromString, codeToHttpStatus } from "@connectrpc/connect/protocol-connect";
import type * as z from "zod/mini";
import { LONGEST_TIMER_MS } from "../../../wire/deadline.js";
import { END_OF_STREAM, envelope } from "../../../wire/envelopes.js";
import { HostlerError, invalid } from "../../../wire/errors.js";
import { limits } from "../../../wire/limits.js";
import { enterByToken } from "../access.js";
import type { Api } from "../backend.js";
import { type Call, parseBody } from "../call.js";
import { connectCode, notOffered } from "../failures.js";

const STREAM_TYPE = "application/connect+json";
const ENVELOPE_BYTES = 5;

/** A call whose token has been checked. */
export interface Inside {
  api: Api;
  sandbox: string;
  /** Empty for the sandbox's own. */
  user: string;
  signal: AbortSignal;
  /** The caller's deadline; 0 for none. */
  timeoutMs: number;
}

export type Method =
  | { is: "unary"; serve(inside: Inside, body: Uint8Array): Promise<object> }
  | { is: "stream"; serve(inside: Inside, body: Uint8Array): AsyncIterable<object>; keepalive: object };

export function unary<Schema extends z.ZodMiniType>(
  schema: Schema,
  serve: (request: z.output<Schema>, inside: Inside) => Promise<object>,
): Method {
  return { is: "unary", serve: (inside, body) => serve(parseBody(schema, body), inside) };
}

/** `keepalive` is the message that says nothing. */
export function stream<Schema extends z.ZodMiniType>(
  schema: Schema,
  keepalive: object,
  serve: (request: z.output<Schema>, inside: Inside) => AsyncIterable<object>,
): Method {
  return { is: "stream", keepalive, serve: (inside, body) => serve(parseBody(schema, body), inside) };
}

function framed(flags: number, message: object): Buffer {
  return envelope(flags, Buffer.from(JSON.stringify(message)));
}

/** Of a header that holds a count; 0 without it. */
function countIn(call: Call, header: string): number {
  const text = call.header(header) ?? "0";
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw invalid(`${header} must be a whole number`);
}

function userOf(call: Call): string {
  const encoded = /^Basic (.+)$/i.exec(call.header("authorization") ?? "")?.[1] ?? "";
  return Buffer.from(encoded, "base64").toString().split(":")[0] ?? "";
}

export async function serveConnect(call: Call, id: string | undefined, method: Method | undefined): Promise<void> {
  const { response, signal } = call;
  const type = call.header("content-type") ?? "";
  const streaming = type.startsWith(STREAM_TYPE);
  const timers: NodeJS.Timeout[] = [];
  if (streaming) response.setHeader("content-type", STREAM_TYPE);
  try {
    const { api, sandbox } = await enterByToken(call.backend, id, call.header("x-access-token"));
    if (!method) throw notOffered(`the call ${call.path.slice(0, 100)}`, "docs/e2b.md lists what it does");
    const expected = method.is === "stream" ? STREAM_TYPE : "application/json";
    if (call.request.method !== "POST" || !type.startsWith(expected))
      throw invalid(`this call takes a POST of ${expected}`);
    const timeoutMs = countIn(call, "connect-timeout-ms");
    const late = (): void => call.abort(new HostlerError("timeout", `the call ran past its ${timeoutMs} ms`));
    if (timeoutMs > 0) timers.push(setTimeout(late, Math.min(timeoutMs, LONGEST_TIMER_MS)));
    const inside = { api, sandbox: sandbox.id, user: userOf(call), signal, timeoutMs };
    const body = await call.bytes(limits.unaryBytes);
    if (method.is === "unary") return call.reply(200, await method.serve(inside, body));

    if (body.length < ENVELOPE_BYTES || body[0] !== 0 || body.readUInt32BE(1) !== body.length - ENVELOPE_BYTES)
      throw invalid("this call takes exactly one message, uncompressed");
    const quietMs = Math.min(1000 * countIn(call, "keepalive-ping-interval"), LONGEST_TIMER_MS);
    // The SDK takes nothing but the start for a stream's first message.
    const ping = (): unknown =>
      response.headersSent && !response.writableNeedDrain && response.write(framed(0, method.keepalive));
    if (quietMs > 0) timers.push(setInterval(ping, quietMs));
    for await (const message of method.serve(inside, body.subarray(ENVELOPE_BYTES)))
      await call.write(framed(0, message));
    response.end(framed(END_OF_STREAM, {}));
  } catch (thrown) {
    const failure = call.failure(thrown);
    const error = { code: connectCode(failure), message: failure.message };
    if (streaming) response.end(framed(END_OF_STREAM, { error }));
    else call.reply(codeToHttpStatus(codeFromString(error.code) ?? Code.Internal), error);
  } finally {
    for (const timer of timers) clearTimeout(timer);
  }
}
