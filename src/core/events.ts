import { onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { Inbox } from "../wire/inbox.js";
import type { Log } from "./log.js";

const MOST_UNREAD = 10_000;

export type EventType =
  | "watching"
  | `sandbox.${"created" | "destroyed" | "paused" | "auto_paused" | "resumed" | "rolled_back" | "stopped" | "error"}`
  | `sandbox.${"warm" | "asleep" | "woke" | "sleep_cancelled" | `${"checkpoint" | "restore" | "secret"}_failed`}`
  | `sandbox.disk_${"full" | "error" | "ok"}`
  | "network.refused"
  | `change.${"held" | "accepted"}`
  | `tunnel.${"connected" | "disconnected" | "down" | "restarted" | "removed" | "failed"}`
  | `break_glass.${"consented" | "revoked" | "opened" | "login" | "logout" | "closed" | "expired"}`
  | `instance.${"starting" | "running" | "stopping" | "stopped" | "crashed" | "asleep"}`
  | `instance.${"removed" | "restored" | "updated" | "rolled_back"}`
  | `backup.${"done" | "failed" | "overdue" | "code_renewed"}`
  | `restore_test.${"passed" | "failed"}`
  | `storage.${"attached" | "disconnected" | "decommissioned" | "damaged" | "removed"}`
  | `${"template" | "image" | "volume"}.${"created" | "deleted"}`;

export interface HostEvent {
  type: EventType;
  subject: string;
  at: number;
  detail: string;
}

export class Events {
  readonly #watchers = new Set<Inbox<HostEvent>>();
  readonly #listeners = new Set<(event: HostEvent) => void>();

  constructor(private readonly log: Log) {}

  publish(type: EventType, subject: string, detail = ""): void {
    this.log.info({ subject, detail: detail || undefined }, type);
    const event = { type, subject, at: Date.now(), detail };
    for (const listener of this.#listeners) listener(event);
    for (const inbox of this.#watchers) {
      if (inbox.size < MOST_UNREAD) inbox.push(event);
      else inbox.end(new HostlerError("limit_exceeded", `fell ${MOST_UNREAD} events behind; list, then watch again`));
    }
  }

  /** Returns the way to stop. */
  listen(listener: (event: HostEvent) => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Begins with a `watching` event, after which nothing is missed. */
  async *watch(signal: AbortSignal): AsyncGenerator<HostEvent, void> {
    const inbox = new Inbox<HostEvent>();
    inbox.push({ type: "watching", subject: "", at: Date.now(), detail: "" });
    this.#watchers.add(inbox);
    const stopListening = onAbort(signal, () => inbox.end());
    try {
      yield* inbox;
    } finally {
      stopListening();
      this.#watchers.delete(inbox);
    }
  }
}
