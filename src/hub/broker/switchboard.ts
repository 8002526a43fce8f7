// The hub's way to its hosts. Every reply subject is inside the host's own namespace, which is also what proves its sender.

import { randomUUID } from "node:crypto";
import type { Msg, NatsConnection } from "@nats-io/transport-node";
import { publishQuietly } from "../../broker/broker.js";
import { noteFrame } from "../../broker/frames.js";
import { clientOf, type Endpoint } from "../../sdk/transport.js";
import type { MemoryBudget } from "../../wire/budget.js";
import { HostlerError } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import { Pipe, refusalOf } from "../../wire/pipe.js";
import { SUBJECTS } from "../../wire/poll.js";
import { type Client, SERVICES, type Services } from "../../wire/services.js";
import type { HostAddress } from "../store/hosts.js";

const ANSWER_MS = 3000;
const NUDGE_MS = 5000;
const NO_RESPONDERS = 503;

export class Switchboard {
  readonly #id = randomId();
  readonly #pipes = new Map<string, Pipe>();
  #connection: NatsConnection | undefined;
  #opened = 0;

  constructor(private readonly budget: MemoryBudget) {}

  get isConnected(): boolean {
    return this.#connection?.isClosed() === false;
  }

  get connection(): NatsConnection {
    if (this.#connection && this.isConnected) return this.#connection;
    throw new HostlerError("agent_unreachable", "the hub has no connection to its broker; try again in a moment");
  }

  attach(connection: NatsConnection): void {
    this.#connection = connection;
    connection.subscribe(`corrosion.*.${SUBJECTS.reply}.${this.#id}.*`, {
      callback: (error, message) => void (error || this.#receive(connection, message)),
    });
    void connection.closed().then(() => {
      for (const pipe of this.#pipes.values()) pipe.cut("the hub has lost its broker");
    });
  }

  /** Rejects with nothing done if the host does not answer. */
  async open(host: HostAddress, greeting: string): Promise<Pipe> {
    const [{ connection }, peer] = [this, `the host "${host.name}"`];
    if (host.state === "missing")
      throw new HostlerError(
        "agent_unreachable",
        `${peer} is missing; its workloads may well be running, so check its network`,
      );
    const [prefix, number] = [`corrosion.${host.id}`, this.#opened++];
    const [down, up] = [
      `${prefix}.${SUBJECTS.pipe}.${this.#id}-${number}`,
      `${prefix}.${SUBJECTS.reply}.${this.#id}.${number}`,
    ];
    const pipe = new Pipe(peer, (frame) => publishQuietly(connection, down, noteFrame(frame), up), this.budget.open());
    this.#pipes.set(
      up,
      pipe.once("close", () => this.#pipes.delete(up)),
    );
    await pipe.open(greeting);
    return pipe;
  }

  /** Opening a pipe costs one round trip, so each call has its own, and none is ever stale. */
  client<Key extends keyof Services>(
    host: HostAddress,
    team: string,
    service: Key,
    headers = {},
    greeting = greetingOf(host, team),
  ): Client<Services[Key]> {
    const endpoint: Endpoint = {
      ...{ headers, servername: "" },
      openShare: () => this.budget.open(),
      createConnection: (_options, done) => {
        this.open(host, greeting).then(
          // HTTP would wait for ever on one that has failed since it opened.
          (pipe) => done(pipe.errored, pipe),
          (error: Error) => done(error, undefined as never),
        );
        return undefined as never;
      },
    };
    return clientOf(SERVICES[service], endpoint);
  }

  answers(host: HostAddress): Promise<boolean> {
    return this.#ask(host, "host.cmd", '{"func":"ping"}', ANSWER_MS);
  }

  /** Has the host poll now, and waits until the hub has taken that in. A host that is away does so when it returns. */
  async nudge(host: HostAddress): Promise<void> {
    if (host.state === "online") await this.#ask(host, SUBJECTS.nudge, "{}", NUDGE_MS);
  }

  async #ask({ id }: HostAddress, subject: string, payload: string, timeout: number): Promise<boolean> {
    const options = { timeout, noMux: true, reply: `corrosion.${id}.${SUBJECTS.reply}.${randomUUID()}` };
    const ask = async (): Promise<unknown> => this.connection.request(`corrosion.${id}.${subject}`, payload, options);
    return ask().then(
      () => true,
      () => false,
    );
  }

  #receive(connection: NatsConnection, message: Msg): void {
    const { subject, data } = message;
    const pipe = this.#pipes.get(subject);
    if (data.length === 0) {
      if (statusOf(message) === NO_RESPONDERS) pipe?.cut("it is not connected");
    } else if (pipe) pipe.receive(noteFrame(data));
    else {
      const [[, host, , , number = ""], refusal] = [subject.split("."), refusalOf(data)];
      // The broker would drop us for a subject that is too long.
      if (refusal && /^\d{1,16}$/.test(number))
        publishQuietly(connection, `corrosion.${host}.${SUBJECTS.pipe}.${this.#id}-${number}`, refusal, subject);
    }
  }
}

/** The client parses headers when they are first read, and throws if a host has sent bad ones. */
function statusOf(message: Msg): number | undefined {
  try {
    return message.headers?.code;
  } catch {
    return undefined;
  }
}

export function greetingOf(host: HostAddress, team: string): string {
  return team === host.team ? "" : team;
}
