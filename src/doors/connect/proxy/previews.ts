import { createServer, type Server } from "node:http";
import { AGENT } from "../../../core/authority/principal.js";
import type { Core } from "../../../core/parts.js";
import type { Preview } from "../../../core/workload.js";
import { forwardRequest, forwardUpgrade } from "../../../http/forward.js";
import { openShare } from "../../../http/shares.js";
import { takeUpgrades } from "../../../http/upgrades.js";
import { RecordFile } from "../../../linux/durable.js";
import { listenPreferably, listenTcp } from "../../../linux/tcp-listener.js";
import { formatAddress, reachableAt } from "../../../wire/address.js";
import { HostlerError, messageOf } from "../../../wire/errors.js";
import { LOOPBACK } from "../../../wire/network.js";
import { previewPath, previewRouter, toGuest } from "./routers.js";

const MOST_CONNECTIONS = 2048;

export interface PreviewSettings {
  /** Without it, a free port on loopback. */
  listen?: { host: string; port: number } | undefined;
  /** Where people reach the listener, if that is not its own address. */
  origin?: string | undefined;
  /** Keeps the free port, so that URLs outlast the agent. */
  memoPath: string;
}

/** The listener for preview URLs. It is apart from the API's, which lets nobody in without a token, and opens on first use. */
export class Previews {
  readonly #server: Server;
  #origin: Promise<string> | undefined;

  constructor(
    core: Core,
    private readonly settings: PreviewSettings,
  ) {
    const route = previewRouter(core);
    // Whoever made a preview was authorised then, and the router checks its token.
    const dial = toGuest(core, AGENT);
    this.#server = createServer({ requestTimeout: 0, headersTimeout: 60_000 }, (...both) => {
      openShare(core.budget, ...both);
      void forwardRequest(dial, route, ...both);
    });
    this.#server.maxConnections = MOST_CONNECTIONS;
    this.#server.on("error", (err) => core.log.debug({ err }, "the preview listener failed"));
    takeUpgrades(this.#server, core.budget, (request, socket) => {
      void forwardUpgrade(dial, route, request, socket);
      return true;
    });
  }

  async urlOf(id: string, preview: Preview): Promise<string> {
    return (await this.open()) + previewPath(id, preview);
  }

  open(): Promise<string> {
    this.#origin ??= this.#listen().catch((cause: unknown) => {
      this.#origin = undefined;
      const message = `cannot listen for previews (${messageOf(cause)}); check [network] preview_listen`;
      throw new HostlerError("invalid_request", message, { cause });
    });
    return this.#origin;
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }

  async #listen(): Promise<string> {
    const { listen, origin, memoPath } = this.settings;
    const memo = new RecordFile<{ port: number }>(memoPath, 1);
    const host = listen?.host ?? LOOPBACK;
    const port = await (listen?.port
      ? listenTcp(this.#server, listen)
      : listenPreferably(this.#server, { host, port: memo.read()?.port ?? 0 }));
    memo.write({ port });
    return origin ?? `http://${formatAddress({ host: reachableAt(host), port })}`;
  }
}
