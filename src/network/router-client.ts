import type { Socket } from "node:net";
import { type Deferred, deferred, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { type Call, type Notice, type RouterCalls, readLines, sendLine } from "./protocol.js";

const ANSWER_MS = 60_000;

export type Heard = (notice: Exclude<Notice, { is: "answer" }>) => void;

/** One connection to the router. */
export class RouterClient {
  readonly closed: Promise<void>;
  readonly #awaited = new Map<number, Deferred<unknown>>();
  #lastId = 0;

  constructor(
    private readonly socket: Socket,
    heard: Heard,
  ) {
    readLines<Notice>(socket, (notice) => {
      if (notice.is !== "answer") heard(notice);
      else if (!notice.failure) this.#awaited.get(notice.id)?.resolve(notice.result);
      else this.#awaited.get(notice.id)?.reject(new HostlerError(notice.failure.code, notice.failure.message));
    });
    this.closed = new Promise((resolve) => socket.once("close", resolve)).then(() => {
      for (const awaited of this.#awaited.values()) awaited.reject(hungUp());
    });
  }

  get isOpen(): boolean {
    return !this.socket.destroyed;
  }

  async call<M extends keyof RouterCalls>(
    method: M,
    argument: Call[M]["argument"],
  ): Promise<ReturnType<RouterCalls[M]>> {
    if (!this.isOpen) throw hungUp();
    const [id, answer] = [++this.#lastId, deferred<unknown>()];
    this.#awaited.set(id, answer);
    sendLine(this.socket, { id, method, argument });
    const answered = within({ ms: ANSWER_MS, waitingFor: "the workloads' router" }, answer.promise);
    return answered.finally(() => this.#awaited.delete(id)) as Promise<ReturnType<RouterCalls[M]>>;
  }

  close(): void {
    this.socket.destroy();
  }
}

function hungUp(): HostlerError {
  return new HostlerError("capacity_unavailable", "the workloads' router is restarting; try again");
}
