// Which broker the hub uses: its own, or the operator's.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { BrokerSettings } from "../../broker/broker.js";
import type { Log } from "../../core/log.js";
import { RecordFile } from "../../linux/durable.js";
import { sendSignal } from "../../linux/processes.js";
import { readTextFile } from "../../linux/text-file.js";
import { formatAddress, isLoopback, reachableAt } from "../../wire/address.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { freePort } from "../front/listener.js";
import type { Certificate, Secret } from "../identity.js";
import type { HubOptions } from "../options.js";
import type { Hub } from "../parts.js";
import type { Database } from "../store/database.js";
import { OwnBroker } from "./server.js";
import { BrokerUsers, HUB_USER } from "./users.js";

const NATS_PORT = 4222;

export interface BrokerWiring extends Pick<Hub, "broker" | "refreshUsers"> {
  /** For the hub's own connection. */
  settings: BrokerSettings;
  close(): Promise<void>;
}

interface Parts {
  directory: string;
  database: Database;
  secret: Secret;
  certificate: Certificate;
  log: Log;
}

export function wireBroker(options: HubOptions, parts: Parts): Promise<BrokerWiring> {
  return options.nats ? operators(options.nats, options, parts) : own(options, parts);
}

async function own(
  { listen, natsListen, natsAdvertise }: HubOptions,
  { directory, database, secret, certificate, log }: Parts,
): Promise<BrokerWiring> {
  // Hosts have been told the port, so it is kept even if it is in use for the moment.
  const memo = new RecordFile<{ port: number }>(join(directory, "nats.json"), 1);
  const host = natsListen?.host ?? listen.host;
  const port = natsListen?.port || memo.read()?.port || (await freePort(host, [NATS_PORT]));
  const server = new OwnBroker(directory, log);
  const users = new BrokerUsers(database, secret, server.usersFile, () => server.reload());
  await users.refresh();
  await server
    .start({ host, port }, certificate)
    .catch((error: unknown) => server.close().then(() => Promise.reject(error)));
  memo.write({ port }, true);
  const trust = { ca: certificate.authority, pin: certificate.pin };
  return {
    settings: {
      url: `tls://${formatAddress({ host: reachableAt(host), port })}`,
      user: HUB_USER,
      password: secret.passwordOf(HUB_USER),
      ...trust,
    },
    broker: { url: natsAdvertise ?? `tls://HUB:${port}`, ...trust },
    refreshUsers: () => users.refresh(),
    close: () => server.close(),
  };
}

async function operators(
  list: string,
  { natsAdvertise, natsCa, natsUsers, natsPid }: HubOptions,
  { database, secret, log }: Parts,
): Promise<BrokerWiring> {
  const urls = list.split(",").map((each) => {
    const text = /^\w+:\/\//.test(each.trim()) ? each.trim() : `nats://${each.trim()}`;
    if (/^(nats|tls):\/\/./.test(text) && URL.canParse(text)) return new URL(text);
    throw new HostlerError("invalid_request", '--nats must be like "tls://HOST:4222", with commas between several');
  });
  const spelled = (rename: (hostname: string) => string): string =>
    urls.map(({ protocol, hostname, port }) => `${protocol}//${rename(hostname)}:${port || NATS_PORT}`).join(",");
  const login = urls.find(({ username }) => username);
  const ca = natsCa ? readTextFile(natsCa) : "";
  const reload = async (): Promise<void> => {
    const pid = natsPid && Number(unless(["ENOENT"], () => readFileSync(natsPid, "latin1")));
    // A broker that has died leaves the file behind, and the number may be another program's by now.
    const name = pid && unless(["ENOENT"], () => readFileSync(`/proc/${pid}/comm`, "latin1"));
    if (pid && name === "nats-server\n") sendSignal(pid, "SIGHUP");
  };
  const users = natsUsers ? new BrokerUsers(database, secret, natsUsers, reload) : undefined;
  await users?.refresh();
  if (!users)
    log.warn({}, "hosts are kept apart only if a hub beside the broker runs with --nats-users and --nats-pid");
  return {
    settings: {
      ...{ url: spelled(String), ca, user: login ? decodeURIComponent(login.username) : HUB_USER },
      password: login ? decodeURIComponent(login.password) : secret.passwordOf(HUB_USER),
    },
    broker: { url: natsAdvertise ?? spelled((hostname) => (isLoopback(hostname) ? "HUB" : hostname)), ca, pin: "" },
    refreshUsers: async () => users?.refresh(),
    close: async () => {},
  };
}
