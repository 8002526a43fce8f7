// A server that is the main command of a guest agent: in a container, in a VM, or under a keeper on the host.
import { setTimeout as sleep } from "node:timers/promises";
import type { CommandEvent, Exited } from "../../channel/commands.js";
import type { Guest } from "../../channel/guest.js";
import { exitCauseText, MAIN_TAG, signalNumber } from "../../wire/commands.js";
import { hasCode } from "../../wire/errors.js";
import type { Usage } from "../driver.js";
import type { ConsoleChunk, Exit, Run } from "./runner.js";

const MAIN = { tag: MAIN_TAG };
const RETRY_MS = 200;
const MOST_OUTPUT = 2000;

export const SERVER_TERMINAL = { rows: 50, cols: 200 };

/** The machine that such a command is in. */
export interface Housing {
  /** The server's variables, where its other commands do not inherit them. */
  readonly env?: Record<string, string>;
  /** Its guest, once it has one that answers, or else why it never will. This does not wake it. */
  watch(signal: AbortSignal): Promise<Guest | string>;
  use<T>(signal: AbortSignal, work: (guest: Guest) => Promise<T>): Promise<T>;
  /** Says whether there was any process. Signal 0 only asks. */
  signalAll(number: number, signal: AbortSignal): Promise<boolean>;
  /** Ends every process in it. */
  stop(): Promise<void>;
  measure(): Usage;
  release(): void;
}

export class CommandRun implements Run {
  readonly ended: Promise<Exit>;
  readonly #released = new AbortController();

  constructor(
    readonly startedAt: number,
    private readonly housing: Housing,
    readonly sockets?: Run["sockets"],
  ) {
    this.ended = this.#awaitExit().catch(() => new Promise<never>(() => {}));
  }

  async *output(cursor: string, signal: AbortSignal): AsyncGenerator<ConsoleChunk, void> {
    let [position, skippedBytes] = [Number(cursor), 0];
    for await (const event of this.#follow((guest) => guest.commands.overhear(MAIN, position, signal), signal)) {
      if (typeof event === "string" || event.is === "exited") return;
      const missed = event.is === "started" ? event.offset - position : event.is === "gap" ? event.bytes : 0;
      [position, skippedBytes] = [position + missed, skippedBytes + Math.max(0, missed)];
      if (event.is !== "stdout" && event.is !== "stderr") continue;
      position += event.data.length;
      yield { data: event.data, cursor: `${position}`, skippedBytes };
      skippedBytes = 0;
    }
  }

  async input(data: Uint8Array, signal: AbortSignal): Promise<void> {
    await this.housing.use(signal, ({ commands }) => commands.write(MAIN, [data], false, signal));
  }

  exec([cmd = "", ...args]: string[], signal: AbortSignal): Promise<{ code: number; output: string }> {
    return this.housing.use(signal, async ({ commands }) => {
      let output = "";
      for await (const event of commands.run({ cmd, args, env: this.housing.env ?? {} }, "always", signal)) {
        if (event.is === "exited") return { code: exitOf(event).code ?? -1, output };
        if ("data" in event) output = (output + Buffer.from(event.data)).slice(-MOST_OUTPUT);
      }
      return { code: -1, output };
    });
  }

  async interrupt(signalName: string, _budgetMs: number, signal: AbortSignal): Promise<void> {
    await this.housing.signalAll(signalNumber(signalName), signal);
  }

  lingers(): Promise<boolean> {
    return this.housing.signalAll(0, AbortSignal.timeout(10_000)).catch(() => false);
  }

  finish(): Promise<void> {
    return this.housing.stop();
  }

  measure(): Usage {
    return this.housing.measure();
  }

  release(): void {
    this.#released.abort();
    this.housing.release();
  }

  async #awaitExit(): Promise<Exit> {
    const { signal } = this.#released;
    for await (const event of this.#follow((guest) => guest.commands.overhear(MAIN, undefined, signal), signal)) {
      if (typeof event === "string") return { detail: event };
      if (event.is === "exited") return exitOf(event);
    }
    return {};
  }

  /** Goes on across sleeps and new channels. It ends with an exit, or with why there will be none. */
  async *#follow(
    join: (guest: Guest) => AsyncIterable<CommandEvent>,
    signal: AbortSignal,
  ): AsyncGenerator<CommandEvent | string, void> {
    for (;;) {
      const guest = await this.housing.watch(signal);
      if (typeof guest === "string") return yield guest;
      try {
        return yield* join(guest);
      } catch (error) {
        if (hasCode(error, "not_found")) return yield "its machine was started again without it";
        if (guest.channel.isOpen || signal.aborted) await sleep(RETRY_MS, undefined, { signal });
      }
    }
  }
}

function exitOf({ code, signal, cause }: Exited): Exit {
  return {
    code: signal ? 128 + signal : code,
    detail: cause && exitCauseText[cause].replaceAll("sandbox", "instance"),
  };
}
