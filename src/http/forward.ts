// HTTP and WebSocket, from a caller to a port in a guest.

import { once } from "node:events";
import { request as httpRequest, type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { within } from "../wire/deadline.js";
import { type ErrorCode, HostlerError } from "../wire/errors.js";
import { shareOf, withShare } from "../wire/share.js";
import { requestHeaders, responseHeaders, type Target } from "./headers.js";

/** As long as Wrenn's control plane waits. It starts again whenever the caller sends more. */
const RESPONSE_MS = 300_000;
/** How long one direction of an upgraded connection may outlast the other. */
const LINGER_MS = 10_000;

const STATUS: Partial<Record<ErrorCode, number>> = {
  invalid_request: 400,
  unauthenticated: 401,
  forbidden: 403,
  sandbox_not_found: 503,
  sandbox_not_running: 503,
  capacity_unavailable: 503,
  host_draining: 503,
  timeout: 504,
};
const PLAIN = { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" };

/** Says where a request goes, or throws why it does not. */
export type Router = (request: IncomingMessage) => Target | { redirect: string };

/** Gives `work` a connection to the target for as long as it takes, and the address that is at its other end. */
export type Dial = (
  target: Target,
  signal: AbortSignal,
  work: (guest: Duplex, authority: string) => Promise<void>,
) => Promise<void>;

function describeFailure(thrown: unknown): { status: number; body: string } {
  const { code, message } = HostlerError.from(thrown);
  return { status: STATUS[code] ?? 502, body: `${message}\n` };
}

export async function forwardRequest(
  dial: Dial,
  route: Router,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const left = new AbortController();
  withShare(left.signal, shareOf(request));
  response.once("close", () => left.abort());
  try {
    const target = route(request);
    if ("redirect" in target) return void response.writeHead(307, { location: target.redirect }).end();
    await dial(target, left.signal, async (guest, authority) => {
      const { answer } = await send(guest, request, target, authority, left.signal);
      response.writeHead(answer.statusCode ?? 502, responseHeaders(answer, target, authority));
      // A stream of events may have nothing to say for a long time.
      if (answer.headers["content-length"] === undefined) response.flushHeaders?.();
      await pipeline(answer, response);
    });
  } catch (error) {
    const { status, body } = describeFailure(error);
    if (response.headersSent) response.destroy();
    else response.writeHead(status, PLAIN).end(body);
  }
}

export async function forwardUpgrade(
  dial: Dial,
  route: Router,
  request: IncomingMessage,
  caller: Duplex,
): Promise<void> {
  const left = new AbortController();
  withShare(left.signal, shareOf(request));
  caller.on("error", () => {}).once("close", () => left.abort());
  let answered = false;
  const writeHead = (status: number, headers: Record<string, string | string[] | undefined>): void => {
    const lines = Object.entries(headers).flatMap(([name, value = []]) =>
      [value].flat().map((each) => `${name}: ${each}\r\n`),
    );
    caller.write(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ""}\r\n${lines.join("")}\r\n`, "latin1");
    answered = true;
  };
  try {
    const target = route(request);
    if ("redirect" in target) return writeHead(307, { location: target.redirect, connection: "close" });
    await dial(target, left.signal, async (guest, authority) => {
      const { answer, upgraded } = await send(guest, request, target, authority, left.signal, request.headers.upgrade);
      const ending = upgraded ? { connection: "Upgrade", upgrade: answer.headers.upgrade } : { connection: "close" };
      writeHead(answer.statusCode ?? 502, { ...responseHeaders(answer, target, authority), ...ending });
      await (upgraded ? splice(caller, guest) : pipeline(answer, caller));
    });
  } catch (error) {
    const { status, body } = describeFailure(error);
    if (answered) return;
    writeHead(status, { ...PLAIN, connection: "close" });
    caller.write(body);
  } finally {
    caller.resume().end();
    setTimeout(() => caller.destroy(), LINGER_MS).unref();
  }
}

async function send(
  guest: Duplex,
  request: IncomingMessage,
  target: Target,
  authority: string,
  signal: AbortSignal,
  upgrade?: string,
): Promise<{ answer: IncomingMessage; upgraded: boolean }> {
  const headers = { ...requestHeaders(request, target, authority), ...(upgrade && { connection: "Upgrade", upgrade }) };
  const outgoing = httpRequest({
    createConnection: () => guest,
    method: request.method,
    path: target.path,
    headers,
    signal,
  });
  const timer = setTimeout(
    () => outgoing.destroy(new HostlerError("timeout", `port ${target.port} gave no answer`)),
    RESPONSE_MS,
  );
  outgoing.on("error", () => {});
  if (upgrade) outgoing.end();
  else request.on("data", () => timer.refresh()).pipe(outgoing);
  const [answer, , rest] = await Promise.race([once(outgoing, "response"), once(outgoing, "upgrade")]).finally(() =>
    clearTimeout(timer),
  );
  if (rest?.length) guest.unshift(rest);
  return { answer, upgraded: rest !== undefined };
}

/** A peer that closes only its own direction, and then nothing, must not keep the two for ever. */
async function splice(a: Duplex, b: Duplex): Promise<void> {
  const directions = [pipeline(a, b), pipeline(b, a)];
  const both = Promise.allSettled(directions);
  await Promise.race(directions);
  await within({ ms: LINGER_MS, waitingFor: "the other direction to end" }, both);
}
