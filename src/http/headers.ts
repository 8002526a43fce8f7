import type { IncomingHttpHeaders, IncomingMessage } from "node:http";

export interface Target {
  id: string;
  port: number;
  /** What the caller's path began with, without a last slash, and what followed it. */
  prefix: string;
  path: string;
}

/** These concern one connection, not the message. */
const HOP_BY_HOP = /^(:.*|connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings)$/;

function endToEnd(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  // The length is what tells one message from the next, whoever asks for its removal.
  const named = (headers.connection ?? "")
    .toLowerCase()
    .split(/\s*,\s*/)
    .filter((name) => name !== "content-length");
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => !HOP_BY_HOP.test(name) && !named.includes(name)),
  );
}

/** `authority` is the guest's address and port. */
export function requestHeaders(
  { headers, method }: IncomingMessage,
  { prefix }: Target,
  authority: string,
): IncomingHttpHeaders {
  const { expect: _answeredByUs, ...passed } = endToEnd(headers);
  // HTTP/2 has no header that announces a body.
  const open = headers[":method"] ? !["GET", "HEAD"].includes(method ?? "") : headers["transfer-encoding"];
  return {
    ...passed,
    ...(open && !headers["content-length"] && { "transfer-encoding": "chunked" }),
    host: authority,
    "x-forwarded-host": headers["x-forwarded-host"] ?? headers[":authority"] ?? headers.host ?? "",
    "x-forwarded-prefix": prefix,
  };
}

export function responseHeaders({ headers }: IncomingMessage, target: Target, authority: string): IncomingHttpHeaders {
  // With it, a page could take over the paths of other sandboxes.
  const { "service-worker-allowed": _dropped, location, ...passed } = endToEnd(headers);
  return { ...passed, ...(location !== undefined && { location: relocate(location, target, authority) }) };
}

/** A location that is root-relative, or that names the guest, gets the prefix back. */
export function relocate(location: string, { prefix, port }: Target, authority: string): string {
  if (/^\/(?![/\\])/.test(location)) return prefix + location;
  const absolute = location.startsWith("//") ? `http:${location}` : location;
  const url = URL.canParse(absolute) ? new URL(absolute) : undefined;
  const own = [authority, ...["localhost", "127.0.0.1", "0.0.0.0", "[::1]"].map((host) => `${host}:${port}`)];
  const namesGuest = url?.protocol === "http:" && own.includes(`${url.hostname}:${url.port || 80}`);
  return namesGuest ? prefix + url.pathname + url.search + url.hash : location;
}
