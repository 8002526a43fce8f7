// The paths that lead to a port in a sandbox. An agent serves them, and a hub reads them to find that agent.
import type { IncomingMessage } from "node:http";
import { HostlerError } from "../wire/errors.js";

export function isProxied({ url }: Pick<IncomingMessage, "url">): boolean {
  return url?.startsWith("/proxy/") ?? false;
}

/** Wrenn's `/proxy/SANDBOX/PORT/...`. */
export function parseProxyPath(url: string): { prefix: string; reference: string; port: number; rest: string } {
  const [, prefix = "", reference = "", port, rest = ""] = /^(\/proxy\/([^/?]+)\/(\d+))([/?].*)?$/.exec(url) ?? [];
  if (!port) throw new HostlerError("invalid_request", "the path must be /proxy/SANDBOX/PORT/...");
  return { prefix, reference, port: Number(port), rest };
}

/** A page that asks for /app.js means its own, so this is the path of the page where the request's own is no preview's. */
export function previewPageOf({
  url = "",
  headers: { referer = "" },
}: Pick<IncomingMessage, "url" | "headers">): string {
  return url.startsWith("/preview/") || !URL.canParse(referer) ? url : new URL(referer).pathname;
}

/** The id is empty for any other path. */
export function parsePreviewPath(path: string): { id: string; port: number } {
  const [, id = "", port] = /^\/preview\/([\w.-]+)\/(\d+)/.exec(path) ?? [];
  return { id, port: Number(port) };
}

export function noSuchPreview(): HostlerError {
  return new HostlerError("forbidden", "this is no preview, or it is private or revoked; ask its owner for the URL");
}
