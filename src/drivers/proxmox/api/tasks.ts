// The one way to make a call that gives a task: note the intent, send, note the task's id, and wait.
import * as z from "zod";
import { abortError } from "../../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../../wire/errors.js";
import type { ApiRequest, Client } from "./client.js";
import { hasReason, type Reason, tolerating } from "./failures.js";
import { pause } from "./patience.js";
import {
  findTask,
  type Intent,
  type NotedTask,
  newIntent,
  parseUpid,
  readNote,
  type TaskId,
  type TaskNote,
} from "./task-note.js";
import { awaitEnd, judge, stopTask } from "./task-outcome.js";

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
const ATTEMPTS = 4;

export interface TaskWork {
  note: TaskNote;
  /** An abort stops the task in Proxmox, unless its reason is that the agent is leaving. */
  signal?: AbortSignal | undefined;
  /** In place of the call's own limit. When it passes, the task is stopped. */
  timeoutMs?: number | undefined;
}

export interface TaskCall extends Omit<ApiRequest, "signal"> {
  /** The types that its task may have. With none, a request that got no answer is simply sent again. */
  types: string[];
  /** What its task is about, as the task's id has it. */
  subject: string | number;
  timeoutMs: number;
  /** The failure which means that things already are as wanted. */
  alreadySo?: Reason;
  /** Runs before each sending, and so not for a task that is resumed. */
  check?(): Promise<void>;
  /** Another caller with our token may ask the same. A task that had to be looked for is then neither noted nor stopped. */
  contested?: boolean;
}

export interface TaskResult {
  /** Absent if there was nothing to do. */
  task?: TaskId;
  warnings: string[];
}

interface Begun {
  task: TaskId;
  isOurs: boolean;
}

/**
 * Called again with the same note, this gives the same task's outcome, and sends the request only if no task came of it.
 * A lost task is known by its token, type and subject, so changes to one guest must take turns.
 */
export async function runTask(client: Client, call: TaskCall, work: TaskWork): Promise<TaskResult> {
  let saved = readNote(work.note);
  if (saved && saved.intent.call !== nameOf(call)) {
    throw new HostlerError("internal_error", `the note of ${saved.intent.call} was given to ${nameOf(call)}`);
  }
  for (let attempt = 1; ; attempt++) {
    try {
      const task = notedId(saved);
      const begun = task ? { task, isOurs: true } : await begin(client, call, work, saved?.intent);
      return await follow(client, begun, work.timeoutMs ?? call.timeoutMs, work.signal);
    } catch (error) {
      if (call.alreadySo && hasReason(error, call.alreadySo)) return { warnings: [] };
      if (!hasReason(error, "busy") || attempt === ATTEMPTS) throw error;
    }
    saved = undefined;
    await pause(client.patience.pauseMs, work.signal);
  }
}

/**
 * For undoing a change that a crash cut short: sees to it that the note's task, if there is one, is at an end, and
 * never sends the request. A task that had to be looked for may be another caller's, so it is awaited and not stopped.
 */
export async function abandonTask(client: Client, { note, signal, timeoutMs = 24 * HOUR_MS }: TaskWork): Promise<void> {
  const saved = readNote(note);
  const noted = notedId(saved);
  if (noted) return stopTask(client, noted).catch(tolerating("no_task"));
  const found = saved && (await findTask(client, saved.intent, client.patience.settleMs));
  if (found) await awaitEnd(client, found, { ms: timeoutMs, signal });
}

/** Waits for the note's task to end, if there is one, and never sends the request. What it did must be looked up. */
export async function awaitTask(client: Client, { note, signal, timeoutMs = 24 * HOUR_MS }: TaskWork): Promise<void> {
  const saved = readNote(note);
  const noted = notedId(saved);
  const task = noted ?? (saved && (await findTask(client, saved.intent, client.patience.settleMs)));
  if (!task) return;
  await follow(client, { task, isOurs: noted !== undefined }, timeoutMs, signal).catch((error: unknown) => {
    const hasFailed = error instanceof HostlerError && error.details.upid === task.upid;
    if (!hasFailed && !hasReason(error, "no_task")) throw error;
  });
}

/** Whether the agent is shutting down. The next one takes its tasks over. */
export function isLeaving(error: unknown): boolean {
  return hasCode(error, "agent_unreachable");
}

/** `inDoubt` is an intent whose request may have been sent already. */
async function begin(client: Client, call: TaskCall, { note, signal }: TaskWork, inDoubt?: Intent): Promise<Begun> {
  const recover = async (intent: Intent, ms: number): Promise<Begun | undefined> => {
    const task = await findTask(client, intent, ms);
    if (task && !call.contested) await note.save({ intent, upid: task.upid });
    return task && { task, isOurs: !call.contested };
  };
  const resumed = inDoubt && (await recover(inDoubt, client.patience.settleMs));
  if (resumed) return resumed;
  const intent = inDoubt ?? (await newIntent(client, nameOf(call), call.types, String(call.subject), signal));
  if (!inDoubt) await note.save({ intent });
  for (let attempt = 1; ; attempt++) {
    await call.check?.();
    if (signal?.aborted) throw abortError(signal);
    let reply: string;
    try {
      // Not cut short by an abort, which needs the task's id to stop it.
      reply = (await client.call(call, z.string())).data;
    } catch (error) {
      const isLost = hasReason(error, "lost");
      // The refusal of a repeat may be the work of the first request, which arrived late.
      const isRepeat = inDoubt !== undefined || attempt > 1;
      const recovered = (isLost || isRepeat) && (await recover(intent, isLost ? client.patience.settleMs : 0));
      if (recovered) return recovered;
      if (isLost && attempt < ATTEMPTS) continue;
      throw error;
    }
    const task = parseUpid(reply);
    if (!task) throw noTask(client, call, reply);
    await note.save({ intent, upid: task.upid });
    return { task, isOurs: true };
  }
}

async function follow(client: Client, { task, isOurs }: Begun, ms: number, signal?: AbortSignal): Promise<TaskResult> {
  const exit = await awaitEnd(client, task, { ms, signal }).catch(async (error: unknown) => {
    if (!isOurs || isLeaving(error) || !(signal?.aborted || hasCode(error, "timeout"))) throw error;
    await stopTask(client, task).catch((cause: unknown) => {
      const { code, message } = HostlerError.from(error);
      throw new HostlerError(code, `${message}; ${task.upid} could not be stopped: ${messageOf(cause)}`, { cause });
    });
    throw error;
  });
  return { task, warnings: await judge(client, task, exit) };
}

function notedId(saved: NotedTask | undefined): TaskId | undefined {
  return saved?.upid ? parseUpid(saved.upid) : undefined;
}

function nameOf({ method, path }: TaskCall): string {
  return `${method} ${path}`;
}

function noTask(client: Client, call: TaskCall, reply: string): HostlerError {
  return new HostlerError(
    "not_found",
    `${client.name} answered "${client.printable(reply)}" to ${nameOf(call)} and began no task, so nothing was done; ` +
      `check that guest ${call.subject} is on the node ${client.node}`,
  );
}
