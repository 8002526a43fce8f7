import type { IncomingMessage } from "node:http";
import { withPort } from "../../../core/operations/use.js";
import type { Core } from "../../../core/parts.js";
import type { Preview } from "../../../core/workload.js";
import type { Dial, Router } from "../../../http/forward.js";
import type { Target } from "../../../http/headers.js";
import { HostlerError } from "../../../wire/errors.js";
import { requirePort } from "../../../wire/network.js";
import { isSameSecret } from "../../../wire/same-secret.js";
import { type Door, reach } from "../door.js";

export function isProxied({ url }: Pick<IncomingMessage, "url">): boolean {
  return url?.startsWith("/proxy/") ?? false;
}

export function toGuest(core: Core): Dial {
  return ({ id, port }, signal, work) => withPort(core, id, port, signal, work);
}

function rooted(rest: string): string {
  return rest.startsWith("/") ? rest : `/${rest}`;
}

/** Wrenn's `/proxy/SANDBOX/PORT/...`, for a caller that the listener has let in. */
export function proxyRouter(door: Door, idOf = (reference: string) => door.core.registry.idOf(reference)): Router {
  return ({ url = "" }) => {
    const [, prefix = "", reference = "", port, rest = ""] = /^(\/proxy\/([^/?]+)\/(\d+))([/?].*)?$/.exec(url) ?? [];
    if (!port) throw new HostlerError("invalid_request", "the path must be /proxy/SANDBOX/PORT/...");
    return {
      id: reach(door, idOf(reference)),
      port: requirePort(Number(port)),
      prefix,
      path: rooted(rest),
    };
  };
}

export function previewPath(id: string, { port, token }: Preview): string {
  return `/preview/${id}/${port}/${token ? `${token}/` : ""}`;
}

/** For anybody. The token is in the path, where a page's relative links keep it and where no cookie is needed. */
export function previewRouter({ registry }: Core): Router {
  const find = (url: string): (Target & { bare: boolean }) | undefined => {
    const [, id = "", port] = /^\/preview\/([^/?]+)\/(\d+)/.exec(url) ?? [];
    const preview = registry.find(id)?.record.previews.find((each) => `${each.port}` === port);
    if (!preview) return undefined;
    const prefix = previewPath(id, preview).slice(0, -1);
    const [given, rest] = [url.slice(0, prefix.length), url.slice(prefix.length)];
    const matches = isSameSecret(given, prefix) && /^([/?]|$)/.test(rest);
    return matches ? { id, port: preview.port, prefix, path: rooted(rest), bare: !rest.startsWith("/") } : undefined;
  };
  return ({ url = "", headers: { referer = "" } }) => {
    const target = find(url);
    if (target) return target.bare ? { redirect: target.prefix + target.path } : target;
    // A page that asks for /app.js means its own.
    const page = url.startsWith("/preview/") || !URL.canParse(referer) ? undefined : find(new URL(referer).pathname);
    if (page) return { redirect: page.prefix + rooted(url) };
    throw new HostlerError("forbidden", "this is no preview, or it is private or revoked; ask its owner for the URL");
  };
}
