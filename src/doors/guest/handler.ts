import type { IncomingMessage, ServerResponse } from "node:http";
import type { GuestServices } from "../../core/data/guest-services.js";
import type { Log } from "../../core/log.js";
import { bearerToken } from "../../http/rpc.js";
import { within } from "../../wire/deadline.js";
import { type ErrorCode, HostlerError } from "../../wire/errors.js";
import { formatBytes, KiB } from "../../wire/limits.js";
import { RateLimit, ShareLimit } from "../../wire/rate-limit.js";
import type { Handler } from "./front.js";
import { ROUTES, readArguments } from "./routes.js";

const MOST_BODY_BYTES = 4 * KiB;
/** Both for each guest. */
const REQUEST_RATE = { burst: 60, perSecond: 5 };
const MOST_AT_ONCE = 8;
/** A snapshot is answered when it has been made. */
const ANSWER_MS = 15 * 60_000;

const STATUSES: Partial<Record<ErrorCode, number>> = {
  invalid_request: 400,
  unauthenticated: 401,
  forbidden: 403,
  not_found: 404,
  sandbox_not_found: 404,
  template_not_found: 404,
  conflict: 409,
  sandbox_not_running: 409,
  sandbox_not_paused: 409,
  limit_exceeded: 429,
  unsupported: 501,
  missing_dependency: 501,
  timeout: 504,
};

/** One serves every listener, so that a guest has one allowance. */
export function guestHandler(services: GuestServices, log: Log): Handler {
  const rate = new RateLimit<string>(REQUEST_RATE);
  const shares = new ShareLimit<string>(MOST_AT_ONCE);

  const serve: Handler = async (request, response, admit) => {
    const token = bearerToken(request);
    const id = token && services.callerOf(token);
    if (!id) {
      response.setHeader("www-authenticate", "Bearer");
      throw new HostlerError("unauthenticated", 'send the token of this guest as "Authorization: Bearer TOKEN"');
    }
    const waitMs = rate.take(id);
    if (waitMs > 0) throw tooMany(`${REQUEST_RATE.perSecond} requests a second`, waitMs);

    const [, path = "", query = ""] = /^([^?]*)\??(.*)$/s.exec(request.url ?? "") ?? [];
    const route = ROUTES.get(path);
    if (!route) throw new HostlerError("not_found", `no such route; there are ${[...ROUTES.keys()].join(", ")}`);
    if (request.method !== route.method) {
      response.setHeader("allow", route.method);
      return refuse(response, new HostlerError("invalid_request", `use ${route.method} for ${path}`), 405);
    }
    const body = await readBody(request);
    if (!body) {
      const message = `the body is over the ${formatBytes(MOST_BODY_BYTES)} limit; send only a name`;
      return refuse(response, new HostlerError("limit_exceeded", message), 413);
    }
    const name = readArguments(route, id, query, body);

    const giveBack = shares.take(id);
    if (!giveBack) throw tooMany(`${MOST_AT_ONCE} requests at once`, 1000);
    admit();
    // The share lasts as long as the work, or a guest could pile work up by hanging up.
    const work = (async () => route.call(services, id, name))().finally(giveBack);
    reply(response, route.status, await within({ ms: ANSWER_MS, waitingFor: path }, work));
  };

  return (request, response, admit) =>
    serve(request, response, admit).catch((thrown: unknown) => {
      const error = HostlerError.from(thrown);
      if (error.code !== "internal_error") return refuse(response, error);
      // Its message may tell of the host's files.
      log.warn({ err: thrown }, "a guest's request failed");
      refuse(response, new HostlerError("internal_error", "the agent failed; its log on the host says why"));
    });
}

/** Undefined if it is too long. */
function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    let body = Buffer.alloc(0);
    request.on("data", (chunk: Buffer) => {
      if (body.length <= MOST_BODY_BYTES) body = Buffer.concat([body, chunk]);
      if (body.length > MOST_BODY_BYTES) resolve(undefined);
    });
    request.once("end", () => resolve(body));
    request.once("close", () => reject(new HostlerError("cancelled", "the guest hung up")));
  });
}

function tooMany(allowance: string, waitMs: number): HostlerError {
  const details = { retryAfterSec: `${Math.ceil(waitMs / 1000)}` };
  return new HostlerError("limit_exceeded", `a guest may make ${allowance}; wait, and try again`, { details });
}

function refuse(response: ServerResponse, error: HostlerError, status = STATUSES[error.code]): void {
  const seconds = Math.ceil(Number(error.details.retryAfterSec));
  if (seconds >= 0) response.setHeader("retry-after", seconds);
  reply(response, status ?? (error.retryable ? 503 : 500), { code: error.code, message: error.message });
}

function reply(response: ServerResponse, status: number, body: object): void {
  const text = `${JSON.stringify(body)}\n`;
  response.writeHead(status, { "content-type": "application/json", "content-length": Buffer.byteLength(text) });
  response.end(text);
}
