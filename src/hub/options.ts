import { LEAST_BUFFER_MB } from "../core/memory-budget.js";
import type { Address } from "../wire/address.js";
import { HostlerError } from "../wire/errors.js";

/** As the flags of `hostler hub` have them. */
export interface HubOptions {
  home: string;
  listen: Address;
  database?: string | undefined;
  nats?: string | undefined;
  natsListen?: Address | undefined;
  natsAdvertise?: string | undefined;
  natsCa?: string | undefined;
  natsUsers?: string | undefined;
  natsPid?: string | undefined;
  tlsCert?: string | undefined;
  tlsKey?: string | undefined;
  tlsName?: string[] | undefined;
  previewListen?: Address | undefined;
  previewUrl?: string | undefined;
  e2bDomain?: string | undefined;
  webhook?: string | undefined;
  bufferMb: number;
  logLevel: string;
}

const BROKER_URLS = /^(nats|tls):\/\/[^\s/@,]+(,(nats|tls):\/\/[^\s/@,]+)*$/;

function isWebUrl(text: string): boolean {
  return /^https?:\/\//.test(text) && URL.canParse(text);
}

/** No message quotes a value, since several may hold a password. */
export function checkOptions(options: HubOptions): void {
  const {
    database,
    nats,
    natsListen,
    natsAdvertise,
    natsCa,
    natsUsers,
    natsPid,
    tlsCert,
    tlsKey,
    tlsName = [],
    previewUrl,
    e2bDomain,
    webhook,
    bufferMb,
  } = options;
  const problem = [
    database &&
      !/^postgres(ql)?:\/\//.test(database) &&
      '--database must be like "postgres://USER@HOST/NAME"; leave it out for SQLite',
    nats && natsListen && "--nats-listen is for the hub's own broker; leave it out with --nats",
    !nats && (natsCa || natsUsers || natsPid) && "--nats-ca, --nats-users and --nats-pid need --nats",
    !natsUsers !== !natsPid && "give both --nats-users and --nats-pid",
    natsAdvertise && !BROKER_URLS.test(natsAdvertise) && '--nats-advertise must be like "tls://HOST:4222"',
    !tlsCert !== !tlsKey && "give both --tls-cert and --tls-key",
    tlsName.some((name) => !/^(\*\.)?[\w.:-]+$/.test(name)) && "--tls-name must be a host name or an address",
    previewUrl &&
      !(isWebUrl(previewUrl) && new URL(previewUrl).pathname === "/") &&
      '--preview-url must be a URL without a path, such as "https://preview.example.com"',
    e2bDomain &&
      !/^[a-z0-9.-]+(:\d+)?$/.test(e2bDomain) &&
      '--e2b-domain must be a name, such as "sandboxes.example.com"',
    webhook && !isWebUrl(webhook) && "--webhook must be an http or https URL",
    bufferMb < LEAST_BUFFER_MB && `--buffer-mb must be at least ${LEAST_BUFFER_MB}`,
  ].find(Boolean);
  if (problem) throw new HostlerError("invalid_request", problem);
}
