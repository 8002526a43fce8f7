import { type AddressInfo, createServer, type Server } from "node:net";
import { join } from "node:path";
import type { GuestApi, GuestEndpoint, GuestServices } from "../../core/data/guest-services.js";
import type { Log } from "../../core/log.js";
import type { Networks } from "../../core/network.js";
import { RecordFile } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { listenUnix } from "../../linux/socket-path.js";
import { listenPreferably, listenTcp } from "../../linux/tcp-listener.js";
import { type Address, formatAddress, reachableAt } from "../../wire/address.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { LOOPBACK } from "../../wire/network.js";
import { credentialsFor } from "./certificate.js";
import { Front, type Handler } from "./front.js";
import { guestHandler } from "./handler.js";

type Side = Parameters<GuestApi["endpoint"]>[0];

export interface GuestDoorOptions {
  /** Its own. It is made on first use. */
  directory: string;
  services: GuestServices;
  networks: Pick<Networks, "relayApi">;
  /** For servers on the host. Without it, a free port on loopback. */
  listen?: Address | undefined;
  log: Log;
}

/** The local API for guests. Each of its two sides opens when it is first asked for. */
export class GuestDoor implements GuestApi {
  readonly #handler: Handler;
  readonly #endpoints = new Map<Side, Promise<GuestEndpoint>>();
  readonly #closers: (() => void)[] = [];
  #closed = false;

  constructor(private readonly options: GuestDoorOptions) {
    this.#handler = guestHandler(options.services, options.log);
  }

  endpoint(from: Side): Promise<GuestEndpoint> {
    if (this.#closed) return Promise.reject(new HostlerError("host_draining", "the agent is shutting down"));
    const endpoint =
      this.#endpoints.get(from) ??
      this.#open(from).catch((error: unknown) => {
        this.#endpoints.delete(from);
        throw error;
      });
    this.#endpoints.set(from, endpoint);
    return endpoint;
  }

  /** Requests under way are cut off. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled(this.#endpoints.values());
    for (const close of this.#closers.splice(0)) close();
  }

  async #open(side: Side): Promise<GuestEndpoint> {
    const { directory, networks, listen, log } = this.options;
    makeFoldersSync(directory, 0o700);
    const socketPath = join(directory, "link.sock");
    const gateway = side === "link" ? await networks.relayApi(socketPath) : undefined;
    const host = gateway?.host ?? reachableAt(listen?.host ?? LOOPBACK);
    const credentials = await credentialsFor(host, directory);
    const front = new Front(credentials, this.#handler);
    const server = createServer({ noDelay: true }, front.accept);
    const stop = gateway ? await listenUnix(server, socketPath) : await this.#listenOnHost(server);
    server.on("error", (err) => log.warn({ err }, "could not accept a guest's connection"));
    this.#closers.push(stop, () => front.close());
    const { port } = gateway ?? (server.address() as AddressInfo);
    return { url: `https://${formatAddress({ host, port })}`, certificate: credentials.cert };
  }

  /** Returns the way to stop. */
  async #listenOnHost(server: Server): Promise<() => void> {
    const { directory, listen, log } = this.options;
    const memo = new RecordFile<{ port: number }>(join(directory, "port.json"), 1);
    const [host, last] = [listen?.host ?? LOOPBACK, memo.read()?.port];
    try {
      const port = await (listen?.port
        ? listenTcp(server, listen)
        : listenPreferably(server, { host, port: last ?? 0 }));
      if (port !== last) memo.write({ port });
      if (last && port !== last) log.warn({ last, port }, "the guests' API has moved; restart the servers that use it");
      return () => void server.close();
    } catch (cause) {
      server.close();
      const message = `cannot listen for guests on ${host} (${messageOf(cause)}); configure another address or port`;
      throw new HostlerError("invalid_request", message, { cause });
    }
  }
}
