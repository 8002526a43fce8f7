// E2B's REST API. The routes of SDK 2.45 differ from those of 2.52 only in lacking `/v2`.
import { HostlerError } from "../../../wire/errors.js";
import { type Call, decodePart } from "../call.js";
import { notOffered, restStatus } from "../failures.js";
import * as inspect from "./inspect.js";
import * as lifecycle from "./lifecycle.js";
import type { Route } from "./route.js";
import * as snapshots from "./snapshots.js";

export const REST_PATH =
  /^(?:\/v\d)?(\/(?:sandboxes|snapshots|templates|volumes|volumecontent|secrets)(?:\/[^?]*)?)(?:\?|$)/;

const ROUTES: [pattern: RegExp, route: Route][] = [
  [/^POST \/sandboxes$/, lifecycle.create],
  [/^GET \/sandboxes$/, inspect.list],
  [/^GET \/sandboxes\/([^/]+)$/, inspect.info],
  [/^DELETE \/sandboxes\/([^/]+)$/, lifecycle.kill],
  [/^POST \/sandboxes\/([^/]+)\/connect$/, lifecycle.connect],
  [/^POST \/sandboxes\/([^/]+)\/timeout$/, lifecycle.setTimeLeft],
  [/^POST \/sandboxes\/([^/]+)\/pause$/, lifecycle.pause],
  [/^POST \/sandboxes\/([^/]+)\/fork$/, lifecycle.fork],
  [/^PUT \/sandboxes\/([^/]+)\/network$/, lifecycle.setNetwork],
  [/^GET \/sandboxes\/([^/]+)\/metrics$/, inspect.metrics],
  [/^POST \/sandboxes\/([^/]+)\/snapshots$/, snapshots.take],
  [/^GET \/snapshots$/, snapshots.list],
  [/^GET \/templates\/aliases\/([^/]+)$/, snapshots.exists],
  [/^DELETE \/templates\/(?!tags$)([^/]+)$/, snapshots.remove],
];

function refusalOf(method: string | undefined, path: string): HostlerError {
  if (path.startsWith("/templates"))
    return notOffered(
      "E2B's template builds and tags",
      'use "hostler image build" or "hostler snapshot", and give that name as the template',
    );
  if (path.startsWith("/volume"))
    return notOffered("E2B's volume API", 'name a volume in volumeMounts, which makes it, and see "hostler volume"');
  if (path.startsWith("/secrets")) return notOffered("E2B's secrets", 'use envs, or "hostler set --secret"');
  return notOffered(`${method} ${path.slice(0, 200)}`, "docs/e2b.md lists what it does");
}

export async function serveRest(call: Call): Promise<void> {
  try {
    const { method } = call.request;
    const key = call.header("x-api-key");
    const holder = key ? await call.backend.forKey(key) : undefined;
    if (!holder) throw new HostlerError("unauthenticated", 'set E2B_API_KEY to a token from "hostler token create"');
    const path = REST_PATH.exec(call.path)?.[1] ?? "";
    for (const [pattern, route] of ROUTES) {
      const match = pattern.exec(`${method} ${path}`);
      if (match) return call.reply(...(await route({ ...holder, call, subject: decodePart(match[1] ?? "") })));
    }
    throw refusalOf(method, path);
  } catch (error) {
    call.fail(error, restStatus);
  }
}
