import type { Socket } from "node:net";
import { type Deferred, deferred, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { type Answer, type CallList, readLines, sendLine } from "./protocol.js";

export interface Peer {
  /** For messages: "the workloads' router". */
  name: string;
  answerMs: number;
}

/** One connection to a process of ours that answers `Calls`, and tells `Told` unasked. */
export class LineClient<Calls extends CallList<Calls>, Told extends { is: string }> {
  readonly closed: Promise<void>;
  readonly #awaited = new Map<number, Deferred<unknown>>();
  #lastId = 0;

  constructor(
    private readonly socket: Socket,
    private readonly peer: Peer,
    heard: (notice: Told) => void,
  ) {
    readLines<Told | Answer>(socket, (notice) => {
      if (!isAnswer(notice)) heard(notice);
      else if (!notice.failure) this.#awaited.get(notice.id)?.resolve(notice.result);
      else this.#awaited.get(notice.id)?.reject(new HostlerError(notice.failure.code, notice.failure.message));
    });
    this.closed = new Promise((resolve) => socket.once("close", resolve)).then(() => {
      for (const awaited of this.#awaited.values()) awaited.reject(this.#hungUp());
    });
  }

  get isOpen(): boolean {
    return !this.socket.destroyed;
  }

  async call<M extends keyof Calls>(method: M, argument: Parameters<Calls[M]>[0]): Promise<ReturnType<Calls[M]>> {
    if (!this.isOpen) throw this.#hungUp();
    const [id, answer] = [++this.#lastId, deferred<unknown>()];
    this.#awaited.set(id, answer);
    sendLine(this.socket, { id, method, argument });
    const answered = within({ ms: this.peer.answerMs, waitingFor: this.peer.name }, answer.promise);
    return answered.finally(() => this.#awaited.delete(id)) as Promise<ReturnType<Calls[M]>>;
  }

  close(): void {
    this.socket.destroy();
  }

  #hungUp(): HostlerError {
    return new HostlerError("capacity_unavailable", `${this.peer.name} is restarting; try again`);
  }
}

function isAnswer(message: { is: string }): message is Answer {
  return message.is === "answer";
}
