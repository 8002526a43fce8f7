import type { Socket } from "node:net";
import { answerCalls, type HandlersOf, type Notice, type RouterCalls, sendLine } from "../protocol.js";

/** Refusals that are kept for the next agent, or for one that is not reading. */
const MOST_UNSENT = { refusals: 1000, bytes: 1 << 20 };
const QUIET_MS = 10_000;
/** For each workload, in each such period. */
const MOST_REFUSALS = 50;

export type Handlers = HandlersOf<RouterCalls>;

/** The router's end of its connection to the agent, which comes and goes. */
export class AgentLine {
  #socket: Socket | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  readonly #unsent: Notice[] = [];
  readonly #recent = new Map<number, Set<string>>();

  get isConnected(): boolean {
    return this.#socket !== undefined;
  }

  /** `greeting` is sent first. */
  accept(socket: Socket, greeting: Notice, handlers: Handlers, closed: () => void): void {
    this.#socket?.destroy();
    this.#socket = socket.once("close", () => {
      if (this.#socket === socket) this.#socket = undefined;
      closed();
    });
    for (const notice of [greeting, ...this.#unsent.splice(0)]) this.tell(notice);
    answerCalls<RouterCalls>(socket, handlers, (work) => this.inTurn(work));
  }

  /** Changes are made one at a time, in the order in which they were asked for. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }

  tell(notice: Notice): void {
    if (this.#socket && this.#socket.writableLength < MOST_UNSENT.bytes) sendLine(this.#socket, notice);
    else if (notice.is === "refusal" && this.#unsent.length < MOST_UNSENT.refusals) this.#unsent.push(notice);
  }

  /** A workload that keeps trying must not fill the log. */
  tellOfRefusal(slot: number, target: string): void {
    if (this.#recent.size === 0) setTimeout(() => this.#recent.clear(), QUIET_MS);
    const told = this.#recent.get(slot) ?? new Set();
    if (told.has(target) || told.size >= MOST_REFUSALS) return;
    this.#recent.set(slot, told.add(target));
    this.tell({ is: "refusal", slot, target });
  }
}
