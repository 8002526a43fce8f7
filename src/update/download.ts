// Fetches from one HTTPS origin, and from nowhere else.
import type { IncomingMessage } from "node:http";
import { readTextFile } from "../linux/text-file.js";
import { abortError } from "../wire/deadline.js";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { formatBytes } from "../wire/limits.js";
import type { UpdateSettings } from "./settings.js";

const MOST_REDIRECTS = 5;
const SILENCE_MS = 30_000;

type Source = Pick<UpdateSettings, "origin" | "caFile">;

/** Without its query, which may hold a token. */
export function shown({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname}`.slice(0, 200);
}

/** With `from`, `text` is where that redirects to. */
export function allowedUrl(text: string, origin: string, from?: URL): URL {
  const subject = from ? `the redirect from ${shown(from)}` : "the release's URL";
  if (!URL.canParse(text, from?.href))
    throw new HostlerError("invalid_request", `${subject} is not a URL; it must begin with ${origin}/`);
  const url = new URL(text, from);
  if (url.username || url.password)
    throw new HostlerError("invalid_request", `${subject} holds a user or a password; leave them out`);
  if (url.protocol === "https:" && url.origin === origin) return url;
  throw new HostlerError(
    "forbidden",
    `${subject} leads to ${shown(url)}, and releases come only by HTTPS from the [update] origin, ${origin}`,
  );
}

export async function download(first: URL, source: Source, mostBytes: number, signal: AbortSignal): Promise<Buffer> {
  const ca = source.caFile && readTextFile(source.caFile);
  let url = first;
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    let response: IncomingMessage | undefined;
    try {
      response = await request(url, ca, signal);
      const { statusCode: status = 0, headers } = response;
      if (status === 200) return await bodyOf(response, url, mostBytes);
      if (status < 300 || status >= 400 || !headers.location)
        throw new HostlerError("not_found", `${shown(url)} answered with HTTP status ${status}; check the URL`);
      url = allowedUrl(headers.location, source.origin, url);
    } catch (cause) {
      throw signal.aborted ? abortError(signal) : explain(cause, url);
    } finally {
      response?.destroy();
    }
  }
  throw new HostlerError("limit_exceeded", `${shown(first)} redirects more than ${MOST_REDIRECTS} times`);
}

function request(url: URL, ca: string | undefined, signal: AbortSignal): Promise<IncomingMessage> {
  const { get } = process.getBuiltinModule("node:https");
  return new Promise((resolve, reject) => {
    const sent = get(url, { ca, signal, agent: false, rejectUnauthorized: true, timeout: SILENCE_MS }, resolve);
    sent.on("error", reject).on("timeout", () => sent.destroy(new Error(`silent for ${SILENCE_MS / 1000} s`)));
  });
}

async function bodyOf(response: IncomingMessage, url: URL, mostBytes: number): Promise<Buffer> {
  const requireRoom = (bytes: number): void => {
    if (bytes > mostBytes)
      throw new HostlerError("limit_exceeded", `${shown(url)} is over the limit of ${formatBytes(mostBytes)}`);
  };
  requireRoom(Number(response.headers["content-length"] ?? 0));
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    requireRoom(bytes);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

function explain(cause: unknown, url: URL): HostlerError {
  if (cause instanceof HostlerError) return cause;
  const errno = errnoOf(cause) ?? "";
  const advice = /CERT|SIGNATURE/.test(errno) ? "check its certificate and [update] ca_file" : "try again";
  return new HostlerError("not_found", `could not fetch ${shown(url)} (${messageOf(cause) || errno}); ${advice}`, {
    cause,
  });
}
