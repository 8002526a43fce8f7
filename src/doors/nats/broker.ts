import { setTimeout as sleep } from "node:timers/promises";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import type { Log } from "../../core/log.js";
import { within } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";

const RETRY_MS = { first: 200, longest: 5000 };
const CONNECT_MS = 10_000;
/** A broker that has stopped reading is given up after two of these, which bounds what can pile up for it. */
const PING_MS = 10_000;
const FAREWELL_MS = 500;

export interface BrokerSettings {
  url: string;
  license: string;
  password: string | undefined;
}

/** A connection to the broker, for as long as the agent runs, however long the broker is away or refuses it. */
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

  /** Without a connection it is dropped: what the broker missed is in the next heartbeat. */
  publish(subject: string, payload: object): void {
    try {
      if (this.#connection?.isClosed() === false) this.#connection.publish(subject, JSON.stringify(payload));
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
    const { url, license, password } = this.settings;
    const connection = await connect({
      servers: url,
      name: `hostler ${license}`,
      ...(password !== undefined && { user: license, pass: password }),
      ...(url.startsWith("tls:") && { tls: {} }),
      reconnect: false,
      timeout: CONNECT_MS,
      pingInterval: PING_MS,
    });
    if (this.#closing.signal.aborted) return connection.close().then(() => "the agent is leaving");
    this.#connection = connection;
    this.log.info({ license }, "connected to the broker");
    connected();
    this.joined(connection);
    return messageOf((await connection.closed()) ?? "it closed the connection");
  }
}
