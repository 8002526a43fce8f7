// The host's side of the poll: at every heartbeat, soon after anything happens, and when the hub asks for one.
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { NatsConnection } from "@nats-io/transport-node";
import type { Data } from "../../core/data/data.js";
import { escrowOf } from "../../core/data/replacement.js";
import type { HostEvent } from "../../core/events.js";
import { roomOf } from "../../core/operations/admit.js";
import { Cached } from "../../host/report/cached.js";
import type { Reporter } from "../../host/report/reporter.js";
import { type Deferred, deferred, within } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import {
  MOST_POLLED,
  POLL_FORMAT,
  type PollDown,
  type PolledEvent,
  type PollUp,
  parsePollDown,
  SUBJECTS,
} from "../../wire/poll.js";
import { driversSetUp, eventLabeller, inventoryOf } from "./inventory.js";
import { Orders, type OrdersParts } from "./orders.js";

const JITTER = 0.2;
const ANSWER_MS = 10_000;
/** Between two polls, so that a busy host tells of many changes at once. */
const REST_MS = 100;
const FIRST_RETRY_MS = 500;
const DRIVERS_KEEP_MS = 60_000;

export interface PollerParts extends OrdersParts {
  data: Data;
  reporter: Reporter;
  /** hostler.toml in base64, for the escrow. */
  configuration(): string;
}

export function jittered(seconds: number): number {
  return 1000 * seconds * (1 + JITTER * (2 * Math.random() - 1));
}

export class Poller {
  isAnswered = false;
  readonly #orders: Orders;
  readonly #drivers: Cached<string[]>;
  readonly #stopListening: () => void;
  #events: PolledEvent[] = [];
  #last: PollDown | undefined;
  #needsReport = true;
  #closed = false;
  #wanted = deferred();
  /** Resolves when a poll that has yet to begin has been answered. */
  #answered: Deferred<void> = deferred();

  constructor(
    private readonly parts: PollerParts,
    private readonly heartbeatSeconds: number,
  ) {
    const { core } = parts.data;
    this.#orders = new Orders(parts, () => this.#wanted.resolve());
    this.#drivers = new Cached(DRIVERS_KEEP_MS, () => driversSetUp(core));
    const label = eventLabeller(core);
    this.#stopListening = core.events.listen((event: HostEvent) => {
      if (this.#events.length < MOST_POLLED.events) this.#events.push(label(event));
      this.#needsReport ||= !/^(sandbox|network|template|image|volume)\./.test(event.type);
      this.#wanted.resolve();
    });
  }

  close(): void {
    this.#closed = true;
    this.#stopListening();
  }

  /** Ends with the connection. */
  async run(connection: NatsConnection, prefix: string): Promise<void> {
    connection.subscribe(`${prefix}.${SUBJECTS.nudge}`, {
      callback: (error, message) => {
        if (error) return;
        this.#wanted.resolve();
        this.#answered.promise.then(() => message.respond("{}")).catch(() => {});
      },
    });
    void connection.closed().then(() => this.#wanted.resolve());
    let [dueAt, retryMs, lastReason] = [0, FIRST_RETRY_MS, ""];
    while (!connection.isClosed() && !this.#closed) {
      if (performance.now() >= dueAt) [this.#needsReport, dueAt] = [true, performance.now() + jittered(this.#seconds)];
      const before = this.#seconds;
      const reason = await this.#poll(connection, prefix).then(() => "", messageOf);
      this.isAnswered = reason === "";
      // A Corrosion panel answers no poll, and that is no fault.
      if (reason && reason !== lastReason && !/no responders/i.test(reason))
        this.parts.data.core.log.warn({ reason }, "the hub did not take a poll");
      if (this.#seconds !== before) dueAt = performance.now() + jittered(this.#seconds);
      [lastReason, retryMs] = [reason, reason ? Math.min(2 * retryMs, 1000 * this.#seconds) : FIRST_RETRY_MS];
      await sleep(REST_MS, undefined, { ref: false });
      const ms = Math.min(dueAt - performance.now(), reason ? retryMs : Number.POSITIVE_INFINITY);
      await within({ ms: Math.max(0, ms), waitingFor: "a reason to poll" }, this.#wanted.promise).catch(() => {});
    }
  }

  get #seconds(): number {
    return this.#last?.settings.pollSeconds || this.heartbeatSeconds;
  }

  async #poll(connection: NatsConnection, prefix: string): Promise<void> {
    const [{ data, reporter, configuration }, answered, needsReport] = [this.parts, this.#answered, this.#needsReport];
    [this.#wanted, this.#answered, this.#needsReport] = [deferred(), deferred(), false];
    try {
      const [report, drivers = []] = await Promise.all([
        needsReport ? reporter.report() : undefined,
        this.#drivers.get(),
      ]);
      const escrow = needsReport ? escrowOf(data, configuration()) : undefined;
      const [inventory, events] = [inventoryOf(data), [...this.#events]];
      const inventoryDigest = createHash("sha256").update(JSON.stringify(inventory)).digest("base64url");
      const up: PollUp = {
        ...{
          format: POLL_FORMAT,
          heartbeatSeconds: this.heartbeatSeconds,
          remoteAccess: data.core.authority.remoteAccess,
          drivers,
        },
        ...{ ...roomOf(data.core), ...this.#orders.progress, report, events, inventoryDigest },
        inventory: inventoryDigest === this.#last?.inventoryDigest ? undefined : inventory,
        escrow: escrow?.digest === this.#last?.escrowDigest ? undefined : escrow,
      };
      // After `going_offline`, it would bring the host back.
      if (this.#closed) return;
      const reply = await connection.request(`${prefix}.${SUBJECTS.poll}`, JSON.stringify(up), { timeout: ANSWER_MS });
      this.#last = parsePollDown(reply.data);
      this.#events = this.#events.slice(events.length);
      this.#orders.take(this.#last);
      if (this.#last.inventoryDigest === inventoryDigest) return answered.resolve();
      this.#wanted.resolve();
      void this.#answered.promise.then(answered.resolve, answered.reject);
    } catch (error) {
      this.#needsReport ||= needsReport;
      answered.reject(error);
      throw error;
    }
  }
}
