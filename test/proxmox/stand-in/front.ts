// The HTTPS front: framing, authentication, the record of requests, and the faults that a test asks for.
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import type { Token } from "./access.js";
import { type Schema, violationsOf } from "./schema.js";
import { badParams, decodeForm, die, matchPath, Page, type Params, Refusal } from "./wire.js";

/** By `METHOD /path/{name}`. The path's values are among the parameters. */
export type Routes = Record<string, (params: Params, token: Token) => unknown>;

export interface Seen {
  /** `METHOD /path`, decoded, beneath /api2/json. */
  call: string;
  params: Params;
  /** Absent if no reply was sent. */
  status?: number;
}

export interface Fault {
  /** A dropped connection, silence, a proxy's status such as 595, or a reply of the test's own. */
  reply?: "drop" | "hang" | number | { status: number; phrase?: string; body?: string };
  /** Whether the request is carried out all the same. It is if there is no `reply`. */
  carriedOut?: boolean;
  /** Runs when the request has arrived and before anything is done about it. */
  before?(seen: Seen): unknown;
  times?: number;
}

export interface FrontOptions {
  product: "pve" | "pbs";
  tls: { cert: Buffer; key: Buffer };
  routes: Routes;
  authenticate(header: string | undefined): Token | undefined;
  schema?: Schema;
  /** As before 2025: no `message` in errors, a smaller limit on bodies. Numbers also come as strings. */
  old?: boolean;
  /** A real host waits 3000. */
  unauthorizedMs?: number;
}

export async function startFront(options: FrontOptions) {
  const requests: Seen[] = [];
  /** Breaches of the schema, and the stand-in's own bugs. */
  const violations: string[] = [];
  const faults: (Fault & { pattern: RegExp; times: number })[] = [];

  async function carryOut(request: IncomingMessage, seen: Seen, body: string) {
    const [, method = "", path = ""] = /^(\S+) (.*)$/s.exec(seen.call) ?? [];
    if (request.headers["transfer-encoding"]) die("chunked transfer encoding not supported", 501);
    if (body && !/POST|PUT/.test(method)) die(`Unexpected content for method '${method}'`, 501);
    if (Buffer.byteLength(body) > (options.old ? 64 : 512) * 1024) die("for data too large", 501);
    const token = options.authenticate(request.headers.authorization);
    if (!token) return sleep(options.unauthorizedMs ?? 0).then(() => die("Authentication failed!", 401));
    const errors = options.schema ? violationsOf(options.schema, method, path, seen.params) : {};
    if (Object.keys(errors).length > 0) {
      violations.push(`${seen.call}: ${JSON.stringify(errors)}`);
      if (!errors.path) badParams(errors);
    }
    for (const [template, handle] of Object.entries(options.routes)) {
      const inPath = matchPath(template, seen.call);
      if (inPath) return handle({ ...seen.params, ...inPath }, token);
    }
    die(`Method '${seen.call}' not implemented`, 501);
  }

  function success(result: unknown) {
    const quoting = (_: string, value: unknown) => (options.old && typeof value === "number" ? String(value) : value);
    return {
      status: 200,
      phrase: "OK",
      body: JSON.stringify(result instanceof Page ? result : { data: result ?? null }, quoting),
    };
  }

  function refusal(error: unknown) {
    if (!(error instanceof Refusal)) violations.push(`the stand-in failed: ${(error as Error).stack}`);
    const { status = 500, message, errors } = error as Refusal;
    if (options.product === "pbs") return { status, phrase: "Bad Request", body: message };
    const body = JSON.stringify({ data: null, errors, message: options.old ? undefined : `${message}\n` });
    return {
      status,
      phrase: Buffer.from(message.split("\n")[0] ?? "").toString("latin1"),
      body: status === 401 ? "" : body,
    };
  }

  async function serve(request: IncomingMessage, response: ServerResponse) {
    const body = await text(request);
    const [path = "", query = ""] = (request.url ?? "").split("?");
    const params = request.headers["content-type"]?.includes("json") ? fromJson(body) : decodeForm(body || query);
    const seen: Seen = { call: `${request.method} ${decodeURIComponent(path.replace(/^\/api2\/json/, ""))}`, params };
    requests.push(seen);
    const fault = faults.find(({ pattern, times }) => times > 0 && pattern.test(seen.call));
    if (fault) fault.times--;
    await fault?.before?.(seen);
    const real =
      !fault?.reply || fault.carriedOut ? await carryOut(request, seen, body).then(success, refusal) : undefined;
    const reply = fault?.reply ?? real;
    if (reply === "drop") request.socket.destroy();
    if (typeof reply === "string" || !reply) return;
    const sent = typeof reply === "number" ? { status: reply, phrase: "Connection refused", body: "" } : reply;
    seen.status = sent.status;
    response.writeHead(sent.status, sent.phrase, { "content-length": Buffer.byteLength(sent.body ?? "") });
    response.end(Buffer.from(sent.body ?? ""));
  }

  const server = createServer(options.tls, (request, response) =>
    serve(request, response).catch(() => response.destroy()),
  );
  const up = (port: number) => once(server.listen(port, "127.0.0.1"), "listening");
  await up(0);
  const { port } = server.address() as AddressInfo;
  return {
    url: `https://127.0.0.1:${port}`,
    requests,
    violations,
    /** The requests whose `call` matches. */
    sent: (pattern: RegExp) => requests.filter(({ call }) => pattern.test(call)),
    /** For the next request whose `call` matches, or the next `times`. */
    fault: (pattern: RegExp, fault: Fault) => void faults.push({ times: 1, ...fault, pattern }),
    /** Refuses connections until `comeBack`. Tasks go on. */
    goAway: () => void server.close().closeAllConnections(),
    comeBack: () => up(port),
  };
}

function fromJson(body: string): Params {
  const plain = (value: unknown) => String(typeof value === "boolean" ? Number(value) : value);
  return Object.fromEntries(Object.entries(JSON.parse(body)).map(([key, value]) => [key, plain(value)]));
}
