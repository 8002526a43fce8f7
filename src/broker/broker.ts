import { setTimeout as sleep } from "node:timers/promises";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import type { Log } from "../core/log.js";
import { within } from "../wire/deadline.js";
import { messageOf } from "../wire/errors.js";
import { pinOf } from "../wire/pin.js";

const RETRY_MS = { first: 200, longest: 5000 };
const CONNECT_MS = 10_000;
/** A broker that has stopped reading is given up after two of these, which bounds what can pile up for it. */
const PING_MS = 10_000;
const FAREWELL_MS = 500;

export interface BrokerSettings {
  /** Several have commas between them. */
  url: string;
  user: string;
  password: string | undefined;
  /** Where replies to us go. */
  inbox?: string;
  /** PEM. With `pin`, the broker is known by its key, and may have any name. */
  ca?: string | undefined;
  pin?: string | undefined;
}

/** For messages whose loss is noticed in another way. */
export function publishQuietly(
  connection: NatsConnection,
  subject: string,
  data: Uint8Array | string,
  reply?: string,
): void {
  if (!connection.isClosed()) connection.publish(subject, data, { reply });
}

function tlsOptions({ ca, pin }: BrokerSettings): object {
  const checkServerIdentity = (_: string, { raw }: { raw: Buffer }): Error | undefined =>
    pinOf(raw) === pin ? undefined : new Error("the broker does not have the hub's key");
  return { ...(ca && { ca }), ...(pin && { checkServerIdentity }) };
}

export function connectTo(settings: BrokerSettings): Promise<NatsConnection> {
  const { url, user, password, inbox: inboxPrefix } = settings;
  return connect({
    servers: url.split(","),
    name: `hostler ${user}`,
    inboxPrefix,
    ...(password !== undefined && { user, pass: password }),
    ...(url.startsWith("tls:") && { tls: tlsOptions(settings) }),
    reconnect: false,
    timeout: CONNECT_MS,
    pingInterval: PING_MS,
  });
}

/** A connection to the broker, for as long as we run, however long the broker is away or refuses it. */
export class Broker {
  #connection: NatsConnection | undefined;
  readonly #closing = new AbortController();

  /** `joined` is called with each new connection. */
  constructor(
    private readonly settings: BrokerSettings,
    private readonly log: Log,
    private readonly joined: (connection: NatsConnection) => void,
  ) {
    this.#keepConnected().catch(() => {});
  }

  get connection(): NatsConnection | undefined {
    return this.#connection?.isClosed() === false ? this.#connection : undefined;
  }

  /** Without a connection it is dropped: what the broker missed is in the next heartbeat. */
  publish(subject: string, payload: object): void {
    try {
      this.connection?.publish(subject, JSON.stringify(payload));
    } catch (error) {
      this.log.warn({ to: subject, reason: messageOf(error) }, "could not publish");
    }
  }

  /** Gives what has been published half a second to arrive. */
  async close(): Promise<void> {
    this.#closing.abort();
    const connection = this.#connection;
    if (!connection) return;
    await within({ ms: FAREWELL_MS, waitingFor: "the broker" }, connection.flush()).catch(() => {});
    connection.close().catch(() => {});
  }

  async #keepConnected(): Promise<void> {
    const { signal } = this.#closing;
    let [pause, lastReason] = [RETRY_MS.first, ""];
    for (;;) {
      const reason = await this.#stayConnected(() => {
        [pause, lastReason] = [RETRY_MS.first, ""];
      }).catch(messageOf);
      signal.throwIfAborted();
      if (reason !== lastReason) this.log.warn({ reason }, "no connection to the broker; trying again");
      lastReason = reason;
      // Spread out, so that a fleet does not come back all at once.
      await sleep(pause * (0.5 + Math.random() / 2), undefined, { signal });
      pause = Math.min(2 * pause, RETRY_MS.longest);
    }
  }

  /** Resolves with why the connection ended. */
  async #stayConnected(connected: () => void): Promise<string> {
    const connection = await connectTo(this.settings);
    if (this.#closing.signal.aborted) return connection.close().then(() => "we are leaving");
    this.#connection = connection;
    this.log.info({ user: this.settings.user }, "connected to the broker");
    connected();
    this.joined(connection);
    return messageOf((await connection.closed()) ?? "it closed the connection");
  }
}
