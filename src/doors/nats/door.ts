// Corrosion's wire protocol, version 2, and a hub's poll and pipes. Nothing here uses a subject outside `corrosion.LICENSE.>`, except to reply.

import type { Msg, NatsConnection } from "@nats-io/transport-node";
import { Broker, type BrokerSettings } from "../../broker/broker.js";
import type { Log } from "../../core/log.js";
import { Prober, type ProbeTarget } from "../../host/prober.js";
import type { Telemetry } from "../../host/telemetry.js";
import type { Updater } from "../../update/updater.js";
import type { MemoryBudget } from "../../wire/budget.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { parseJson } from "../../wire/json.js";
import { formatBytes } from "../../wire/limits.js";
import { SUBJECTS } from "../../wire/poll.js";
import { ShareLimit } from "../../wire/rate-limit.js";
import type { Share } from "../../wire/share.js";
import { timestamp } from "../../wire/units.js";
import { acceptPipes, type PipeHandler } from "./pipes.js";
import { jittered, Poller, type PollerParts } from "./poller.js";
import { heartbeat, statusEvent } from "./reports.js";
import { fileCommand, hostCommand, instanceCommand } from "./requests.js";

const PROBE_EVERY_MS = 300_000;
/** On each subject, so that one instance's requests cannot crowd out another's. */
const MOST_AT_ONCE = 32;

export interface NatsSettings extends Omit<BrokerSettings, "user" | "inbox"> {
  license: string;
  heartbeatSeconds: number;
  probes: ProbeTarget[];
}

export class NatsDoor {
  readonly #prefix: string;
  readonly #budget: MemoryBudget;
  readonly #prober: Prober;
  readonly #poller: Poller;
  readonly #broker: Broker;
  readonly #shares = new ShareLimit<string>(MOST_AT_ONCE);
  readonly #stopListening: () => void;
  #beat: NodeJS.Timeout | undefined;
  #probing: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    private readonly settings: NatsSettings,
    private readonly parts: PollerParts & { telemetry: Telemetry; updater: Updater; log: Log; accept: PipeHandler },
  ) {
    this.#prefix = `corrosion.${settings.license}`;
    this.#budget = parts.data.core.budget;
    this.#prober = new Prober(settings.probes);
    this.#poller = new Poller(parts, settings.heartbeatSeconds);
    const own = { ...settings, user: settings.license, inbox: `${this.#prefix}.${SUBJECTS.reply}` };
    this.#broker = new Broker(own, parts.log, (connection) => this.#join(connection));
    const publishLines = (id: string, topic: string, lines: string[]): void => {
      const common = { timestamp: timestamp(), instance_id: id };
      for (const line of lines) this.#publish(`${id}.${topic}`, { ...common, line });
    };
    this.#stopListening = parts.data.instances.listen({
      changed: (instance) => this.#publish(`${instance.id}.status`, statusEvent(instance)),
      printed: ({ id }, lines) => publishLines(id, "console", lines),
      steamSaid: ({ id }, line) => publishLines(id, "steam_status", [line]),
    });
    if (settings.probes.length === 0) return;
    void this.#prober.run();
    this.#probing = setInterval(() => this.#prober.run(), PROBE_EVERY_MS);
  }

  get isPolled(): boolean {
    return this.#poller.isAnswered && this.#broker.connection !== undefined;
  }

  close(): Promise<void> {
    this.#poller.close();
    this.#closed = true;
    clearTimeout(this.#beat);
    clearInterval(this.#probing);
    this.#stopListening();
    this.#publish("host.going_offline", {});
    return this.#broker.close();
  }

  #publish(subject: string, payload: object): void {
    this.#broker.publish(`${this.#prefix}.${subject}`, payload);
  }

  #join(connection: NatsConnection): void {
    for (const pattern of ["*.cmd", "*.files.cmd"]) {
      connection.subscribe(`${this.#prefix}.${pattern}`, {
        callback: (error, message) => {
          if (error) this.parts.log.warn({ reason: error.message }, "the broker refused a subscription");
          else void this.#serve(message, connection.info?.max_payload ?? Number.POSITIVE_INFINITY);
        },
      });
    }
    acceptPipes(connection, this.#prefix, this.#budget, this.parts.accept);
    void this.#poller.run(connection, this.#prefix);
    this.#sendHeartbeat();
  }

  #snapshot(): Promise<object> {
    return heartbeat(this.parts.telemetry, this.parts.data, this.#prober.latest);
  }

  #sendHeartbeat(): void {
    clearTimeout(this.#beat);
    this.#beat = setTimeout(() => this.#sendHeartbeat(), jittered(this.settings.heartbeatSeconds));
    this.#snapshot().then(
      (payload) => this.#closed || this.#publish("host.heartbeat", payload),
      (err: unknown) => this.parts.log.warn({ err }, "could not measure the host"),
    );
  }

  async #serve(message: Msg, mostBytes: number): Promise<void> {
    const [addressee = "", topic] = message.subject.slice(this.#prefix.length + 1).split(".");
    // Somebody's reply, on a subject that happens to end as ours do.
    if (addressee === "reply") return;
    const share = this.#budget.open();
    const reply = await this.#answer(message, addressee, topic === "cmd", share).then(
      (fields) => Buffer.from(JSON.stringify({ status: "success", ...fields })),
      (error: unknown) => failure(messageOf(error)),
    );
    const tooLarge = (): Buffer =>
      failure(
        `the reply of ${formatBytes(reply.length)} is over the broker's max_payload of ${formatBytes(mostBytes)}; raise that`,
      );
    try {
      message.respond(reply.length <= mostBytes ? reply : tooLarge());
    } catch (error) {
      this.parts.log.warn({ to: message.subject, reason: messageOf(error) }, "could not reply");
    } finally {
      share.close();
    }
  }

  async #answer({ subject, data }: Msg, addressee: string, isCommand: boolean, share: Share): Promise<object> {
    const request = parseJson(data, "the request");
    const work = async (): Promise<object> => {
      holdRequest(share, data.length);
      if (addressee === "host" && isCommand)
        return hostCommand(this.parts.data.core, request, this.#prober, () => this.#snapshot(), this.parts.updater);
      if (isCommand) return instanceCommand(request, this.parts.data, addressee);
      return fileCommand(request, this.parts.data, addressee, share);
    };
    // Neither can pile up, and a stop is what frees the others.
    const urgent = isCommand && ["stop", "status"].includes((request as { func?: string } | null)?.func ?? "");
    return urgent ? work() : this.#counted(subject, work);
  }

  async #counted(subject: string, work: () => Promise<object>): Promise<object> {
    const giveBack = this.#shares.take(subject);
    if (!giveBack) throw new HostlerError("capacity_unavailable", `${MOST_AT_ONCE} requests are under way; try again`);
    return work().finally(giveBack);
  }
}

/** The broker has delivered it unasked, so it cannot wait for room. It is held as bytes, as text and decoded. */
function holdRequest(share: Share, bytes: number): void {
  let refusal: HostlerError | undefined;
  share.onRefused((error) => {
    refusal = error;
  });
  share.queue(3 * bytes);
  if (refusal) throw refusal;
}

function failure(message: string): Buffer {
  return Buffer.from(JSON.stringify({ status: "error", message: message.slice(0, 2000) }));
}
