import type { Doorway, Visitors } from "../../core/instances/doorway.js";
import type { Log } from "../../core/log.js";
import type { Admission } from "../../core/network.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import type { Port } from "../../wire/network.js";
import { LineClient } from "../line-client.js";
import type { DoormanProcess } from "./doorman-process.js";
import type { DoormanCalls, Knock, Stance } from "./protocol.js";

const ANSWER_MS = 20_000;
const RESTART_MS = { first: 50, longest: 10_000 };

type Client = LineClient<DoormanCalls, Knock>;

export interface DoorwayParts {
  doorman: DoormanProcess;
  ports: Port[];
  log: Log;
  knocked(): void;
  /** Runs what concerns this id one thing at a time. */
  inTurn<T>(work: () => Promise<T>): Promise<T>;
}

/** The agent's side of a doorway, which keeps a doorman standing in it. */
export class AttendedDoorway implements Doorway {
  #stance: Stance;
  #client: Client | undefined;
  #restart: NodeJS.Timeout | undefined;
  #closing: Promise<void> | undefined;
  #isAttended = true;

  constructor(
    private readonly parts: DoorwayParts,
    admission: Admission,
  ) {
    this.#stance = { admission, madeWay: false };
  }

  get isAttended(): boolean {
    return this.#isAttended;
  }

  /** The caller has the turn. */
  async start(): Promise<void> {
    await this.#ask(async () => {});
  }

  admit(admission: Admission): Promise<void> {
    return this.parts.inTurn(() => this.#adopt({ admission, madeWay: false }));
  }

  get ports(): Port[] {
    return this.parts.ports;
  }

  makeWay(): Promise<void> {
    return this.parts.inTurn(() => this.#adopt({ ...this.#stance, madeWay: true }));
  }

  visitors(): Promise<Visitors> {
    return this.parts.inTurn(() => this.#ask((client) => client.call("visitors", null)));
  }

  /** Does nothing after `release`, since the doorman may by then be another's. */
  async close(): Promise<void> {
    if (this.#isAttended) this.#closing = this.parts.inTurn(() => this.parts.doorman.remove());
    this.release();
    await this.#closing;
  }

  release(): void {
    this.#isAttended = false;
    clearTimeout(this.#restart);
    this.#client?.close();
  }

  async #adopt(stance: Stance): Promise<void> {
    this.#stance = stance;
    try {
      await this.#ask((client) => client.call("adopt", stance));
    } catch (error) {
      // That is how the doorman was left, and a successor must not fail at the same port.
      this.#stance = { ...stance, madeWay: true };
      throw error;
    }
  }

  /** Every call is safe to repeat, so one that a dying or stuck doorman did not answer is put to the next. */
  async #ask<T>(question: (client: Client) => Promise<T>, mayRepeat = true): Promise<T> {
    try {
      return await question(await this.#connected());
    } catch (error) {
      if (!this.#isAttended) throw this.#givenUp();
      if (hasCode(error, "timeout", "capacity_unavailable")) {
        this.#client?.close();
        // One that is on its way out may still accept a connection.
        await this.parts.doorman.kill();
        if (mayRepeat) return this.#ask(question, false);
      }
      throw HostlerError.from(error);
    }
  }

  async #connected(): Promise<Client> {
    if (!this.#isAttended) throw this.#givenUp();
    if (this.#client?.isOpen) return this.#client;
    const { doorman, ports, knocked, log } = this.parts;
    const peer = { name: doorman.name, answerMs: ANSWER_MS };
    const client: Client = new LineClient(await doorman.connect(ports), peer, () => this.#isAttended && knocked());
    try {
      await client.call("adopt", this.#stance);
      if (!this.#isAttended) throw this.#givenUp();
    } catch (error) {
      client.close();
      throw error;
    }
    this.#client = client;
    void client.closed.then(() => {
      if (!this.#isAttended) return;
      log.warn({ id: doorman.id, reason: doorman.lastWords().message }, "lost a doorman");
      this.#restartAfter(RESTART_MS.first);
    });
    return client;
  }

  #restartAfter(ms: number): void {
    clearTimeout(this.#restart);
    this.#restart = setTimeout(() => {
      this.parts
        .inTurn(() => this.start())
        .catch((err: unknown) => {
          if (!this.#isAttended) return;
          this.parts.log.warn({ id: this.parts.doorman.id, err }, "could not start a doorman");
          this.#restartAfter(Math.min(4 * ms, RESTART_MS.longest));
        });
    }, ms);
  }

  #givenUp(): HostlerError {
    const { id } = this.parts.doorman;
    return new HostlerError("cancelled", `the doorway of ${id} has been closed or released; open it again`);
  }
}
