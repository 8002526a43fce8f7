// One request, and the plain ways to read and answer it.

import type { IncomingMessage, ServerResponse } from "node:http";
import type * as z from "zod/mini";
import { abortWhenCallerLeaves } from "../../http/caller-signal.js";
import { fromThrown } from "../../http/errors.js";
import { COPIES } from "../../http/shares.js";
import { writeBody, writeCounted } from "../../wire/bodies.js";
import { Gatherer } from "../../wire/bytes.js";
import { within } from "../../wire/deadline.js";
import { isProgress } from "../../wire/envelopes.js";
import { excerpt, HostlerError, invalid } from "../../wire/errors.js";
import { describeIssue } from "../../wire/fields.js";
import { parseJson } from "../../wire/json.js";
import { formatBytes } from "../../wire/limits.js";
import { type Share, shareOf, UNCOUNTED, withShare } from "../../wire/share.js";
import type { Backend } from "./backend.js";

const STALLED_BODY_MS = 300_000;

export class Call {
  readonly path: string;
  readonly query: URLSearchParams;
  readonly #controller = new AbortController();
  readonly #share: Share;

  constructor(
    readonly backend: Backend,
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
  ) {
    const [path = "", query] = (request.url ?? "").split(/\?(.*)/s);
    this.path = path;
    this.query = new URLSearchParams(query);
    this.#share = shareOf(request);
    if (this.#share !== UNCOUNTED) this.#share.copies = COPIES.json;
    withShare(this.signal, this.#share);
    this.#share.onRefused((error) => this.abort(error));
    abortWhenCallerLeaves(request, response, this.#controller);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(reason: HostlerError): void {
    this.#controller.abort(reason);
  }

  header(name: string): string | undefined {
    return headerOf(this.request, name);
  }

  /** Leaving it early does not cut the connection, so the caller still gets our answer. */
  async *body(): AsyncGenerator<Buffer, void> {
    const chunks = this.request.iterator({ destroyOnReturn: false });
    const deadline = { ms: STALLED_BODY_MS, waitingFor: "more of the request", signal: this.signal };
    for (let next = await within(deadline, chunks.next()); !next.done; next = await within(deadline, chunks.next()))
      yield next.value;
  }

  async bytes(most: number): Promise<Buffer> {
    const whole = new Gatherer();
    for await (const chunk of this.body()) {
      if (whole.length + chunk.length > most)
        throw new HostlerError(
          "limit_exceeded",
          `this request may have at most ${formatBytes(most)}; send less at once`,
        );
      const room = this.#share.reserve("request", chunk.length, this.signal);
      if (room) this.#share.awaitPeer(false);
      await room;
      whole.add(chunk);
      if (room || isProgress(whole.length, chunk.length)) this.#share.awaitPeer(true);
    }
    this.#share.awaitPeer(false);
    return whole.bytes;
  }

  /** Resolves when the caller wants more. */
  async write(data: Uint8Array): Promise<void> {
    this.signal.throwIfAborted();
    await writeCounted(this.response, [data], this.#share);
  }

  reply(status: number, json?: unknown): void {
    const body = json === undefined ? undefined : Buffer.from(JSON.stringify(json));
    this.response.writeHead(status, body && { "content-type": "application/json", "content-length": body.length });
    void writeBody(this.response, body ? [body] : [], this.#share);
  }

  /** What was thrown as our error, which is logged if it is our own fault. */
  failure(thrown: unknown): HostlerError {
    const error = fromThrown(this.signal.aborted ? this.signal.reason : thrown);
    if (error.code === "internal_error") this.backend.log.error({ path: this.path, err: thrown }, "an E2B call failed");
    return error;
  }

  fail(thrown: unknown, statusOf: (error: HostlerError) => number): void {
    const error = this.failure(thrown);
    // A body that ended cleanly would pass for the whole.
    if (this.response.headersSent) this.response.destroy(error);
    else this.reply(statusOf(error), { code: statusOf(error), message: error.message });
  }
}

export function headerOf({ headers }: IncomingMessage, name: string): string | undefined {
  const value = headers[name];
  return Array.isArray(value) ? value[0] : value;
}

export function hostOf(request: IncomingMessage): string {
  return (headerOf(request, ":authority") ?? headerOf(request, "host") ?? "").toLowerCase();
}

/** No bytes count as an empty object. */
export function parseBody<Schema extends z.ZodMiniType>(schema: Schema, bytes: Uint8Array): z.output<Schema> {
  const result = schema.safeParse(bytes.length > 0 ? parseJson(bytes, "the request") : {});
  if (result.success) return result.data;
  const [issue] = result.error.issues;
  if (issue?.code !== "unrecognized_keys") throw invalid(`the request is not valid: ${describeIssue(result.error)}`);
  const option = [...issue.path, issue.keys[0]?.slice(0, 80)].join(".");
  throw invalid(`Hostler does not know the option "${option}", so it cannot honour it; leave it out`);
}

export function decodePart(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw invalid(`${excerpt(text)} is not percent-encoded text`);
  }
}
