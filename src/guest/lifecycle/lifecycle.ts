import { setTimeout as sleep } from "node:timers/promises";
import { allProcesses } from "../../linux/processes.js";
import { messageOf } from "../../wire/errors.js";
import type { GuestRequest, GuestResponse } from "../../wire/lifecycle.js";
import { LONGEST_DRAIN_MS } from "../../wire/lifecycle-times.js";
import type { Draft } from "../../wire/messages.js";
import type { Children } from "../exec/children.js";
import type { GuestMachine } from "../machine.js";
import { timestamp } from "./health.js";
import type { Integrations } from "./integrations.js";
import { isMarkedIdle, markedBusy, openConnections, whyBusy } from "./worker.js";

const DRAIN_POLL_MS = 100;
/** mvm's client waits exactly as long as the drain may take, so the flush and the answer must fit inside that. */
const ANSWER_SHARE = 0.2;

type Reply = Draft<"hostler.reply">;

function answer(response: GuestResponse, more: Reply = {}): Reply {
  return { answer: Buffer.from(JSON.stringify(response)), ...more };
}

/** The guest's side of mvm's lifecycle protocol. */
export class Lifecycle {
  /** From the agent's own checkpoint or sleep-prep until the next wake. */
  prepared = false;
  #lastBusyAt: number | undefined;
  #wokeAt = 0;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly machine: GuestMachine,
    private readonly children: Children,
    readonly integrations: Integrations,
  ) {}

  /** `own` marks the agent's requests around a pause, as against those of a client of `v.sock`. */
  async serve(request: GuestRequest, own: boolean, wanted: () => boolean): Promise<Reply> {
    if (request === "Ping") return answer("Pong");
    if (request === "WorkerStatus") return this.#status(own);
    if (request === "Wake") return this.#inTurn(() => this.#wake(own));
    if (request === "IntegrationStatus") {
      return answer({ IntegrationStatusReport: { integrations: await this.integrations.report() } });
    }
    this.prepared ||= own;
    if ("SleepPrep" in request) return this.#prepare(request.SleepPrep.drain_timeout_secs * 1000, own, wanted);
    return this.#inTurn(() => this.#checkpoint(request.CheckpointIntegrations.integrations));
  }

  /** The agent measures the CPU itself, and better. */
  #status(own: boolean): Reply {
    const computing = (): boolean => allProcesses().some(({ pid, state }) => state === "R" && pid !== process.pid);
    const busy = whyBusy(this.children.list()) !== undefined || (!own && !isMarkedIdle() && computing());
    const { lastExit } = this.children;
    if (busy) this.#lastBusyAt = Date.now();
    const last = Math.max(this.#lastBusyAt ?? 0, lastExit && lastExit.uptime > this.#wokeAt ? lastExit.at : 0);
    return answer(
      { WorkerStatus: { status: busy ? "busy" : "idle", last_busy_at: last ? timestamp(last) : null } },
      { connections: openConnections(), quiet_ms: lastExit && Math.round(1000 * (process.uptime() - lastExit.uptime)) },
    );
  }

  async #checkpoint(names: string[]): Promise<Reply> {
    const { failed, blocking } = await this.integrations.checkpoint(names);
    const detail =
      [...failed]
        .map(([name, problem]) => `${name}: ${problem}`)
        .join("; ")
        .slice(0, 8192) || null;
    return answer(
      { CheckpointResult: { success: failed.size === 0, failed: [...failed.keys()], detail } },
      { blocking },
    );
  }

  /**
   * A pause keeps commands, so the agent waits only for a program that has asked for it. Nor does it want the caches
   * dropped, which would slow the wake, or a flush, which it does itself once nothing can write.
   */
  async #prepare(timeoutMs: number, own: boolean, wanted: () => boolean): Promise<Reply> {
    const end = performance.now() + Math.min(timeoutMs - Math.min(timeoutMs * ANSWER_SHARE, 2000), LONGEST_DRAIN_MS);
    const unfinished = (): string | undefined => (own ? markedBusy() : whyBusy(this.children.list()));
    while (unfinished() && wanted() && performance.now() + DRAIN_POLL_MS < end) await sleep(DRAIN_POLL_MS);
    const left = unfinished();
    let detail = left === undefined ? null : `not drained in time: ${left}`;
    if (own) this.integrations.rest();
    else {
      await this.machine.flush().then(
        () => this.machine.dropCaches?.(),
        (error: unknown) => {
          detail = `could not flush: ${messageOf(error)}`;
        },
      );
    }
    return answer({ SleepPrepAck: { success: detail === null, detail } });
  }

  async #wake(own: boolean): Promise<Reply> {
    const success = await this.integrations.restore(own);
    [this.prepared, this.#lastBusyAt, this.#wokeAt] = [false, undefined, process.uptime()];
    return answer({ WakeAck: { success } });
  }

  /** No restore command runs beside a checkpoint command. */
  #inTurn(work: () => Promise<Reply>): Promise<Reply> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }
}
