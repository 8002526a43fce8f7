// Opens the place that Oxide comes from. A URL may hold a token, so errors name only its origin.
import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { get as getHttp, type IncomingMessage } from "node:http";
import { get as getHttps } from "node:https";
import { isAbsolute } from "node:path";
import type { Readable } from "node:stream";
import { deadlineError } from "../../wire/deadline.js";
import { errnoOf, HostlerError } from "../../wire/errors.js";

const MOST_REDIRECTS = 10;
const SILENCE_MS = 60_000;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface Source {
  stream: Readable;
  /** As it claims; 0 if it does not say. */
  size: number;
}

export async function openSource(source: string, signal: AbortSignal): Promise<Source> {
  if (isAbsolute(source)) return openFile(source);
  let url = webUrl(source);
  if (!url) {
    throw new HostlerError("invalid_request", "Oxide's source must be an https or http URL, or an absolute path");
  }
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    const response = await request(url, signal);
    const { statusCode = 0, headers } = response;
    if (statusCode === 200) return { stream: response, size: Number(headers["content-length"] ?? 0) };
    response.destroy();
    if (!REDIRECTS.includes(statusCode) || !headers.location) throw refused(url, statusCode);
    url = redirected(url, headers.location);
  }
  throw new HostlerError("invalid_request", `Oxide's source redirects over ${MOST_REDIRECTS} times; use a direct URL`);
}

export function redirected(from: URL, location: string): URL {
  const to = webUrl(location, from);
  if (to && (to.protocol === "https:" || from.protocol === "http:")) return to;
  throw new HostlerError(
    "forbidden",
    `${from.origin} redirects Oxide's download to an address that is not https; use another source`,
  );
}

function webUrl(text: string, base?: URL): URL | undefined {
  const url = URL.canParse(text, base?.href) ? new URL(text, base) : undefined;
  return url?.protocol === "https:" || url?.protocol === "http:" ? url : undefined;
}

function request(url: URL, signal: AbortSignal): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const options = { signal, agent: false, timeout: SILENCE_MS, headers: { "user-agent": "hostler" } };
    let response: IncomingMessage | undefined;
    const outgoing = (url.protocol === "https:" ? getHttps : getHttp)(url, options, (incoming) => {
      response = incoming.on("error", () => {});
      resolve(incoming);
    });
    outgoing.on("timeout", () =>
      (response ?? outgoing).destroy(deadlineError({ ms: SILENCE_MS, waitingFor: `Oxide from ${url.origin}` })),
    );
    outgoing.on("error", (error) => {
      const message = `could not download Oxide from ${url.origin} (${errnoOf(error)}); check the source and the network`;
      reject(error instanceof HostlerError ? error : new HostlerError("internal_error", message));
    });
  });
}

function refused(url: URL, status: number): HostlerError {
  const code = status === 404 ? "not_found" : status === 401 || status === 403 ? "forbidden" : "internal_error";
  return new HostlerError(code, `${url.origin} answered ${status} for Oxide; check the source, or try again later`);
}

async function openFile(path: string): Promise<Source> {
  // A FIFO would otherwise hold the opening for ever.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch((error: unknown) => {
    const code = errnoOf(error) === "EACCES" ? "forbidden" : "not_found";
    throw new HostlerError(code, `could not read Oxide from ${path} (${errnoOf(error)}); check the source`);
  });
  try {
    const stats = await file.stat();
    if (stats.isFile()) return { stream: file.createReadStream(), size: stats.size };
    throw new HostlerError("invalid_request", `${path} is not a file; give the path of Oxide's zip`);
  } catch (error) {
    await file.close();
    throw error;
  }
}
