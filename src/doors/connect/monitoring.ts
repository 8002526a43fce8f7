// Plain HTTP for monitors: health and metrics.
import { createServer, type ServerResponse } from "node:http";
import { METRICS_TYPE } from "../../host/report/exposition.js";
import type { Exchange } from "../../http/front.js";
import { cannotListen, listenTcp } from "../../linux/tcp-listener.js";
import { type Address, formatAddress } from "../../wire/address.js";
import type { Door, Listener } from "./door.js";

const MOST_SCRAPERS = 64;

type Parts = Pick<Door, "core" | "reporter">;

function reply(response: Exchange[1], status: number, body: string, type = "text/plain; charset=utf-8"): void {
  const headers = { "content-type": type, "cache-control": "no-store", allow: "GET, HEAD" };
  (response as ServerResponse).writeHead(status, headers).end(body);
}

/** Says whether the request was for us. Anybody may ask for health; for metrics, only those whom `admits` lets in. */
export function serveMonitor(
  { core, reporter }: Parts,
  admits: () => boolean,
  ...[request, response]: Exchange
): boolean {
  const path = /^\/(healthz?|metrics)(\?|$)/.exec(request.url ?? "")?.[1];
  if (!path || (path === "metrics" && !admits())) return false;
  if (request.method !== "GET" && request.method !== "HEAD") reply(response, 405, "use GET\n");
  else if (path !== "metrics")
    reply(response, core.authority.isDraining ? 503 : 200, core.authority.isDraining ? "not ok\n" : "ok\n");
  else {
    reporter.metrics().then(
      (text) => reply(response, 200, text, METRICS_TYPE),
      (err: unknown) => {
        core.log.error({ err }, "could not gather metrics");
        reply(response, 500, "the agent's log says what failed\n");
      },
    );
  }
  return true;
}

/** For a scraper without a token. It serves nothing else. */
export async function listenForScrapers(parts: Parts, address: Address): Promise<Listener> {
  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, (request, response) => {
    if (!serveMonitor(parts, () => true, request, response)) reply(response, 404, "here are /metrics and /healthz\n");
  });
  server.maxConnections = MOST_SCRAPERS;
  const port = await listenTcp(server, address).catch((cause: unknown) => {
    throw cannotListen(address, cause, "check [agent] metrics_listen");
  });
  server.on("error", (err) => parts.core.log.warn({ err }, "could not accept a connection"));
  return {
    address: formatAddress({ ...address, port }),
    // It changes nothing, so it stays to say that the agent is draining.
    refuse: () => {},
    close: async () => server.close().closeAllConnections(),
  };
}
