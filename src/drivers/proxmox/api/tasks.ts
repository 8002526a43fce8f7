// The one way to make a call that gives a task: note the intent, send, note the task's id, and wait.
import * as z from "zod";
import { abortError } from "../../../wire/deadline.js";
import { HostlerError, hasCode, messageOf } from "../../../wire/errors.js";
import type { ApiRequest, Client } from "./client.js";
import { hasReason, type Reason, tolerating } from "./failures.js";
import { pause } from "./patience.js";
import { findTask, type NotedTask, newIntent, parseUpid, requireReadable, type TaskId } from "./task-note.js";
import { awaitEnd, judge, stopTask } from "./task-outcome.js";

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;
const ATTEMPTS = 4;

export interface TaskWork {
  /** Replaces what the journal holds of this call. It must survive a crash by the time this returns. */
  save(note: NotedTask): void;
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
  /** Runs before each sending. */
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

/** A task whose id never came is known by its token, type and subject, so changes to one guest must take turns. */
export async function runTask(client: Client, call: TaskCall, work: TaskWork): Promise<TaskResult> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await follow(client, await begin(client, call, work), work.timeoutMs ?? call.timeoutMs, work.signal);
    } catch (error) {
      if (call.alreadySo && hasReason(error, call.alreadySo)) return { warnings: [] };
      if (!hasReason(error, "busy") || attempt === ATTEMPTS) throw error;
    }
    await pause(client.patience.pauseMs, work.signal);
  }
}

/** Stops the note's task, if there is one. One that had to be looked for may be another caller's, and is only awaited. */
export async function abandonTask(client: Client, note: NotedTask, signal?: AbortSignal): Promise<void> {
  const noted = notedId(note);
  await (noted ? stopTask(client, noted).catch(tolerating("no_task")) : awaitTask(client, note, signal));
}

/** Waits for the note's task to end, if there is one. What it did must be looked up. */
export async function awaitTask(client: Client, note: NotedTask, signal?: AbortSignal): Promise<void> {
  const noted = notedId(note);
  const task = noted ?? (await findTask(client, note.intent, client.patience.settleMs));
  if (!task) return;
  await follow(client, { task, isOurs: noted !== undefined }, 24 * HOUR_MS, signal).catch((error: unknown) => {
    const hasFailed = error instanceof HostlerError && error.details.upid === task.upid;
    if (!hasFailed && !hasReason(error, "no_task")) throw error;
  });
}

/** Whether the agent is shutting down. The next one takes its tasks over. */
export function isLeaving(error: unknown): boolean {
  return hasCode(error, "agent_unreachable");
}

async function begin(client: Client, call: TaskCall, { save, signal }: TaskWork): Promise<Begun> {
  const intent = await newIntent(client, call.types, String(call.subject), signal);
  const recover = async (ms: number): Promise<Begun | undefined> => {
    const task = await findTask(client, intent, ms);
    if (task && !call.contested) save({ intent, upid: task.upid });
    return task && { task, isOurs: !call.contested };
  };
  save({ intent });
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
      const recovered = (isLost || attempt > 1) && (await recover(isLost ? client.patience.settleMs : 0));
      if (recovered) return recovered;
      if (isLost && attempt < ATTEMPTS) continue;
      throw error;
    }
    const task = parseUpid(reply);
    if (!task) throw noTask(client, call, reply);
    save({ intent, upid: task.upid });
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

function notedId(note: NotedTask): TaskId | undefined {
  requireReadable(note);
  return note.upid ? parseUpid(note.upid) : undefined;
}

function noTask(client: Client, call: TaskCall, reply: string): HostlerError {
  return new HostlerError(
    "not_found",
    `${client.name} answered "${client.printable(reply)}" to ${call.method} ${call.path} and began no task, so nothing was done; ` +
      `check that guest ${call.subject} is on the node ${client.node}`,
  );
}
