// Decides when a stack is worth another look.
import { setTimeout as sleep } from "node:timers/promises";
import { deferred, within } from "../../wire/deadline.js";
import { listen } from "./programs.js";
import type { Membership } from "./record.js";
import { type Engine, isEngine, type Stack } from "./stack.js";

export interface Watch {
  stack: Stack;
  membership(): Membership;
  /** False if there was no answer. Never rejects. */
  check(): Promise<boolean>;
  pollMs: number;
}

/** Docker's names and Podman's. Without a filter, every health check would wake us. */
const EVENTS = ["die", "died", "stop", "destroy", "remove"];
/** With events, polling is only a safety net; with no containers in sight, only a hope. */
const RELAXED = 6;

export async function watch({ stack, membership, check, pollMs }: Watch, signal: AbortSignal): Promise<void> {
  let news = deferred();
  let subscribed = false;

  const subscribe = async (engine: Engine): Promise<void> => {
    const filters = [...membership().members.map(({ id }) => `container=${id}`), ...EVENTS.map((e) => `event=${e}`)];
    for (let pause = 500; !signal.aborted; pause = Math.min(pause * 2, pollMs)) {
      // Asking for the recent past closes the gap between our look and the client's connection.
      const args = ["events", "--since", "5s", ...filters.flatMap((filter) => ["--filter", filter])];
      news.resolve();
      try {
        for await (const _ of listen(stack.engine(engine, "watch the containers", args), true, signal)) news.resolve();
      } catch {
        // The next round looks for itself, and tells of what is wrong.
      }
      await sleep(pause, undefined, { signal }).catch(() => {});
    }
  };

  for (let answered = true; !signal.aborted; ) {
    const { source } = membership();
    if (isEngine(source) && !subscribed) {
      subscribed = true;
      void subscribe(source);
    }
    const ms = source === "none" || (subscribed && answered) ? pollMs * RELAXED : pollMs;
    await within({ ms, waitingFor: "news of the containers", signal }, news.promise).catch(() => {});
    news = deferred();
    if (signal.aborted) return;
    answered = await check();
    // A container that restarts in a tight loop must not keep us busy.
    await sleep(100, undefined, { signal }).catch(() => {});
  }
}
