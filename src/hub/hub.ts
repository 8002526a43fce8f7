// The life of a hub's process: the order in which its parts start and stop.

import "../wire/fast-base64.js";
import { closeSync } from "node:fs";
import { createServer } from "node:net";
import { hostname, networkInterfaces } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { createSecureContext, type TLSSocket } from "node:tls";
import { fileURLToPath } from "node:url";
import { Broker } from "../broker/broker.js";
import { processBudget } from "../core/memory-budget.js";
import { createLog } from "../host/log.js";
import type { Exchange, HttpFront } from "../http/front.js";
import { tryLock } from "../linux/descriptors.js";
import { RecordFile } from "../linux/durable.js";
import { makeFoldersSync } from "../linux/folders.js";
import { agentSocket, hubFolder } from "../linux/home.js";
import { requireTools } from "../linux/packages.js";
import { replaceFileSync } from "../linux/replace-file.js";
import { listenUnix } from "../linux/socket-path.js";
import { readTextFile } from "../linux/text-file.js";
import { formatAddress, reachableAt } from "../wire/address.js";
import { buildInfo } from "../wire/build-info.js";
import { until } from "../wire/deadline.js";
import { HostlerError, messageOf, unless } from "../wire/errors.js";
import { Alerts } from "./alerts.js";
import { observedAddress } from "./broker/addresses.js";
import { Switchboard } from "./broker/switchboard.js";
import { HUB_USER, SYSTEM_USER } from "./broker/users.js";
import { wireBroker } from "./broker/wiring.js";
import { hubFront } from "./front/front.js";
import { type Credentials, freePort, Listener } from "./front/listener.js";
import { previewFront } from "./front/ports.js";
import { Sessions } from "./front/sessions.js";
import { ownCertificate, Secret } from "./identity.js";
import { checkOptions, type HubOptions } from "./options.js";
import type { Hub } from "./parts.js";
import { servePolls } from "./polls.js";
import { runRounds } from "./rounds.js";
import { openDatabase } from "./store/database.js";

const BROKER_WAIT_MS = 3000;

type Defer = (close: () => unknown) => void;

/** Runs a hub until `signal` aborts. */
export async function runHub(options: HubOptions, signal: AbortSignal): Promise<void> {
  checkOptions(options);
  requireTools("the hub", options.nats ? ["openssl"] : ["openssl", "nats-server", "setpriv"]);
  const closers: (() => unknown)[] = [];
  try {
    await serve(options, signal, (close) => closers.unshift(close));
  } finally {
    for (const close of closers) await close();
  }
}

async function serve(options: HubOptions, signal: AbortSignal, defer: Defer): Promise<void> {
  const [directory, log] = [hubFolder(options.home), createLog(options.logLevel, undefined)];
  process.on("unhandledRejection", (err) => log.error({ err }, "a background task failed"));
  makeFoldersSync(directory, 0o700);
  const lock = (): number | undefined => tryLock(join(directory, "hub.lock"));
  const held = lock();
  if (held === undefined && !(options.database && options.nats)) {
    const message = `a hub is already running for ${options.home}; several need --database and --nats`;
    throw new HostlerError("conflict", message);
  }
  if (held !== undefined) defer(() => closeSync(held));

  const database = await openDatabase(options.database || join(directory, "hub.db"), log);
  defer(() => database.destroy());
  const [secret, certificate] = [
    await Secret.of(database),
    await ownCertificate(database, directory, namesOf(options)),
  ];
  const credentials = (): Credentials =>
    operatorsCertificate(options) ?? { cert: certificate.cert + certificate.authority, key: certificate.key };
  const authority = options.tlsCert ? "" : certificate.authority;
  replaceFileSync(join(directory, "ca.pem"), certificate.authority);

  const { settings, close, ...wiring } = await wireBroker(options, { directory, database, secret, certificate, log });
  defer(close);
  const budget = processBudget("the hub", "--buffer-mb", options.bufferMb, log);
  const switchboard = new Switchboard(budget);
  const alerts = new Alerts(database, options.webhook, log);
  const system = settings.user === HUB_USER ? { user: SYSTEM_USER, password: secret.passwordOf(SYSTEM_USER) } : {};
  const addressOf = (license: string): Promise<string> => observedAddress({ ...settings, ...system }, license);
  const hub: Hub = {
    database,
    switchboard,
    budget,
    alerts,
    secret,
    log,
    pin: authority && certificate.pin,
    addressOf,
    ...wiring,
  };
  const broker = new Broker(settings, log, (connection) => {
    switchboard.attach(connection);
    servePolls(hub, connection);
  });
  defer(() => broker.close());
  await until({ ms: BROKER_WAIT_MS, waitingFor: "the broker" }, () => switchboard.isConnected).catch(() => {});

  let previewPort = 0;
  const sessions = new Sessions(database);
  const consoleFolder = fileURLToPath(new URL("console", import.meta.url));
  const parts = {
    hub,
    sessions,
    consoleFolder,
    authority,
    e2bDomain: options.e2bDomain,
    previewOrigin: (request: Exchange[0]) => previewOrigin(options, previewPort, request),
  };
  const [api, previews] = [
    new Listener(hubFront(parts, false), credentials(), log),
    new Listener(previewFront(hub), credentials(), log),
  ];
  defer(() => Promise.all([api.close(), previews.close()]));
  const port = await api.listen(options.listen, "--listen");
  previewPort = await listenForPreviews(previews, options, directory);
  process.on("SIGHUP", () => {
    try {
      for (const listener of [api, previews]) listener.renew(credentials());
    } catch (error) {
      log.warn({ reason: messageOf(error) }, "kept the old certificate");
    }
  });

  const serveOwner = (): Promise<void> => listenForOwner(hubFront(parts, true), directory, defer);
  if (held !== undefined) await serveOwner();
  const url = `https://${formatAddress({ host: reachableAt(options.listen.host), port })}`;
  log.info({ ...buildInfo(), pid: process.pid, url, previewPort, broker: settings.url }, "hub ready");
  // Hubs that share a home share its socket: when the one that serves it dies, another takes it over.
  const inherit = async (): Promise<void> => {
    while (held === undefined && (await sleep(1000, true, { signal }).catch(() => false)))
      if (lock() !== undefined) return serveOwner();
  };
  await Promise.all([runRounds(hub, sessions.cutRevoked, signal), inherit()]);
  log.info({}, "hub stopping");
}

async function listenForOwner(front: HttpFront, directory: string, defer: Defer): Promise<void> {
  const refuse = await listenUnix(createServer(front.accept), agentSocket(directory));
  defer(() => front.close());
  defer(refuse);
}

/** The port is kept, so that URLs outlast the process. */
async function listenForPreviews(
  listener: Listener,
  { listen, previewListen }: HubOptions,
  directory: string,
): Promise<number> {
  const memo = new RecordFile<{ port: number }>(join(directory, "previews.json"), 1);
  const host = previewListen?.host ?? listen.host;
  const wanted = previewListen?.port || (await freePort(host, [memo.read()?.port]));
  const port = await listener.listen({ host, port: wanted }, "--preview-listen");
  // Another hub process of this home may be starting too, and have put our draft in place.
  unless(["ENOENT"], () => memo.write({ port }));
  return port;
}

/** By the name that the caller knows the hub by. */
function previewOrigin({ previewUrl, listen }: HubOptions, port: number, { headers, socket }: Exchange[0]): string {
  if (previewUrl) return new URL(previewUrl).origin;
  const name = /^([\w.-]+|\[[\w:.]+\])(:\d+)?$/.exec(`${headers[":authority"] ?? headers.host}`)?.[1];
  if (!socket.remoteAddress || !name) return `https://${formatAddress({ host: reachableAt(listen.host), port })}`;
  return `${(socket as TLSSocket).encrypted ? "https" : "http"}://${name}:${port}`;
}

function namesOf({ tlsName = [], listen }: HubOptions): string[] {
  const addresses = Object.values(networkInterfaces()).flatMap((each = []) => each.map(({ address }) => address));
  return ["localhost", "127.0.0.1", hostname(), reachableAt(listen.host), ...addresses, ...tlsName].filter((name) =>
    /^[\w*.:-]+$/.test(name),
  );
}

function operatorsCertificate({ tlsCert, tlsKey }: HubOptions): Credentials | undefined {
  if (!tlsCert || !tlsKey) return undefined;
  const credentials = { cert: readTextFile(tlsCert), key: readTextFile(tlsKey) };
  try {
    createSecureContext(credentials);
    return credentials;
  } catch (cause) {
    throw new HostlerError(
      "invalid_request",
      `cannot use the certificate (${messageOf(cause)}); check --tls-cert and --tls-key`,
      { cause },
    );
  }
}
