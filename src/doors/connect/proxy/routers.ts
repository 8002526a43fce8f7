import type { Principal } from "../../../core/authority/principal.js";
import { withPort } from "../../../core/operations/use.js";
import type { Core } from "../../../core/parts.js";
import type { Preview } from "../../../core/workload.js";
import type { Dial, Router } from "../../../http/forward.js";
import type { Target } from "../../../http/headers.js";
import { noSuchPreview, parsePreviewPath, parseProxyPath, previewPageOf } from "../../../http/port-paths.js";
import { requirePort } from "../../../wire/network.js";
import { isSameSecret } from "../../../wire/same-secret.js";
import { type Door, idFor } from "../door.js";

export function toGuest(core: Core, caller: Principal): Dial {
  return async ({ id, port }, signal, work) =>
    withPort(core, core.authority.authorise(caller, "exec", { kind: "workload", id }), port, signal, work);
}

function rooted(rest: string): string {
  return rest.startsWith("/") ? rest : `/${rest}`;
}

/** Wrenn's `/proxy/SANDBOX/PORT/...`, for a caller that the listener has let in. */
export function proxyRouter(door: Door, idOf = (reference: string) => idFor(door, reference)): Router {
  return ({ url = "" }) => {
    const { prefix, reference, port, rest } = parseProxyPath(url);
    return {
      id: idOf(reference),
      port: requirePort(port),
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
    const { id, port } = parsePreviewPath(url);
    const preview = registry.find(id)?.record.previews.find((each) => each.port === port);
    if (!preview) return undefined;
    const prefix = previewPath(id, preview).slice(0, -1);
    const [given, rest] = [url.slice(0, prefix.length), url.slice(prefix.length)];
    const matches = isSameSecret(given, prefix) && /^([/?]|$)/.test(rest);
    return matches ? { id, port: preview.port, prefix, path: rooted(rest), bare: !rest.startsWith("/") } : undefined;
  };
  return (request) => {
    const [{ url = "" }, page] = [request, previewPageOf(request)];
    const target = find(page);
    if (!target) throw noSuchPreview();
    if (page !== url) return { redirect: target.prefix + rooted(url) };
    return target.bare ? { redirect: target.prefix + target.path } : target;
  };
}
