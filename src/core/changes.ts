import { dirname } from "node:path";
import { explainWriteFailure } from "../linux/write-failure.js";
import type { Assets } from "../storage/assets.js";
import { onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import type { Authority, Operation } from "./authority/authority.js";
import type { Principal } from "./authority/principal.js";
import type { Events, EventType } from "./events.js";
import type { Log } from "./log.js";
import type { Queues } from "./queues.js";
import type { Registry } from "./registry.js";
import type { Table } from "./store.js";

/** These are how a full disk gets free again, or stops filling, or how running workloads are found. All are safe to repeat. */
const NEED_NO_ENTRY: readonly Operation[] = ["destroy", "stop", "supervise", "reconcile"];

/** A change that has begun and not ended. */
export interface JournalEntry {
  key: string;
  operation: Operation;
  subject: string;
  /** When the workload that it was meant for was made. A later one may have the same id. */
  born: number | undefined;
  /** Set once the change has gone too far to be undone. */
  step?: "destroying" | "stopping";
  /** Workloads that are being made together, and that all go unless this entry ends well. */
  copies?: string[];
  /** How far a procedure on an instance has come. The instance's next change settles it. */
  progress?: unknown;
}

export interface Change {
  caller: Principal;
  operation: Operation;
  /** A workload's id, or `kind:name` for anything else. */
  subject: string;
  /** The caller's, for a change that nobody wants once the caller has gone. */
  signal?: AbortSignal | undefined;
}

export interface ChangeContext {
  signal: AbortSignal;
  reach(step: NonNullable<JournalEntry["step"]>): void;
  /** Published when the change has succeeded. */
  announce(type: EventType, subject: string, detail?: string): void;
}

export interface ChangesOptions {
  authority: Authority;
  queues: Queues;
  journal: Table<JournalEntry>;
  registry: Registry;
  events: Events;
  assets: Assets;
  log: Log;
  /** Finishes or undoes an unfinished change. The same code runs after a failure and after a crash. */
  settle(entry: JournalEntry): Promise<void>;
}

/** The one path of every change: authority, the subject's queue, authority again, journal, the work itself, events. */
export class Changes {
  /** How many changes have ended, well or badly. */
  ended = 0;
  readonly #unsettled = new Set<JournalEntry>();

  constructor(private readonly parts: ChangesOptions) {}

  async apply<T>(change: Change, work: (context: ChangeContext) => Promise<T>): Promise<T> {
    const { authority, queues } = this.parts;
    const { operation, subject } = change;
    const grant = authority.admit(change.caller, operation, subject);
    const inTurn = (signal?: AbortSignal): Promise<T> => {
      authority.confirm(grant);
      return this.#journalled(change, signal, work);
    };
    if (operation === "stop") {
      const reason = new HostlerError("cancelled", "a stop came before this had ended");
      return queues.overtake(subject, reason, inTurn);
    }
    if (operation !== "destroy") return queues.run(subject, inTurn);
    const reason = new HostlerError("sandbox_not_found", `the sandbox "${subject}" has just been destroyed`);
    return queues.overtake(subject, reason, () => inTurn());
  }

  /** Queues the settling of what an earlier agent left unfinished. */
  async recover(): Promise<void> {
    const entries = this.parts.journal.all().filter(({ progress }) => progress === undefined);
    await Promise.all(entries.map((entry) => this.#settleInTurn(entry)));
  }

  /** Tries again what could not be settled, for instance on a full disk. */
  retry(): void {
    for (const entry of this.#unsettled) if (!this.parts.queues.pending(entry.subject)) void this.#settleInTurn(entry);
  }

  /** `work` makes the workloads with these new ids. If it fails, or the agent dies first, none of them stays. */
  async allOrNone<T>(copies: string[], work: () => Promise<T>): Promise<T> {
    const key = randomId();
    const entry: JournalEntry = { key, operation: "create", subject: `copies:${key}`, born: undefined, copies };
    this.#record(entry);
    try {
      const result = await work();
      this.parts.journal.delete(key);
      return result;
    } catch (error) {
      await this.#settleInTurn(entry);
      throw error;
    }
  }

  async #journalled<T>(
    { caller, operation, subject, signal: callers }: Change,
    overtaken: AbortSignal | undefined,
    work: (context: ChangeContext) => Promise<T>,
  ): Promise<T> {
    const { journal, events, assets, log } = this.parts;
    // Later, an old entry could undo what this change does.
    for (const earlier of this.#unsettled) if (earlier.subject === subject) await this.#settle(earlier);
    const entry: JournalEntry = {
      key: randomId(),
      operation,
      subject,
      born: this.parts.registry.find(subject)?.record.createdAt,
    };
    const announcements: Parameters<Events["publish"]>[] = [];
    const controller = new AbortController();
    const listeners = [callers, overtaken].map((signal) => onAbort(signal, (error) => controller.abort(error)));
    try {
      this.#record(entry);
      const result = await assets.holding(() =>
        work({
          signal: controller.signal,
          reach: (step) => this.#record(Object.assign(entry, { step })),
          announce: (...announcement) => announcements.push(announcement),
        }),
      );
      try {
        journal.delete(entry.key);
      } catch {
        // It has been done, and its caller must not hear otherwise.
        this.#unsettled.add(entry);
      }
      for (const announcement of announcements) events.publish(...announcement);
      return result;
    } catch (cause) {
      const { aborted, reason } = controller.signal;
      // Before settling, which frees some of what had run out.
      const error = HostlerError.from(aborted ? reason : explainWriteFailure(dirname(assets.directory), cause));
      log.warn({ operation, subject, door: caller.door, code: error.code, reason: error.message }, "change failed");
      await this.#settle(entry);
      throw error;
    } finally {
      this.ended++;
      for (const stopListening of listeners) stopListening();
    }
  }

  #record(entry: JournalEntry): void {
    try {
      this.parts.journal.put(entry.key, entry);
    } catch (error) {
      if (!NEED_NO_ENTRY.includes(entry.operation)) throw error;
    }
  }

  /** It is in every queue concerned when this returns its promise. */
  #settleInTurn(entry: JournalEntry): Promise<void> {
    const { queues, settle } = this.parts;
    if (!entry.copies) return queues.run(entry.subject, () => this.#settle(entry)).catch(() => {});
    const each = Promise.all(entry.copies.map((subject) => queues.run(subject, () => settle({ ...entry, subject }))));
    return this.#settle(entry, () => each);
  }

  /** If this fails too, the entry stays, for `retry` or the next agent. */
  async #settle(entry: JournalEntry, work = (): Promise<unknown> => this.parts.settle(entry)): Promise<void> {
    const isRetry = this.#unsettled.delete(entry);
    try {
      await work();
      this.parts.journal.delete(entry.key);
    } catch (err) {
      this.#unsettled.add(entry);
      if (!isRetry) this.parts.log.error({ ...entry, err }, "could not settle an unfinished change");
    }
  }
}
