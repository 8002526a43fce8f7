// A guest has one task at a time, so one place in the journal serves all of them. After a crash that task is awaited,
// and what remains to be done is read from the guest itself.
import type { Client } from "./api/client.js";
import { hasReason } from "./api/failures.js";
import type { NotedTask } from "./api/task-note.js";
import { awaitTask, isLeaving, type TaskWork } from "./api/tasks.js";

export interface TaskSlot {
  get(): NotedTask | undefined;
  /** It is on the disk when this returns. */
  set(task: NotedTask | undefined): void;
}

/** Whether the failure says nothing of what Proxmox has done. */
export function isInDoubt(error: unknown): boolean {
  return isLeaving(error) || hasReason(error, "lost", "unreachable");
}

/** Makes a call that gives a task. The task stays in the slot unless it is known to have ended, or never to have begun. */
export async function journalled<T>(
  slot: TaskSlot,
  signal: AbortSignal,
  call: (work: TaskWork) => Promise<T>,
): Promise<T> {
  const result = await call({ save: slot.set, signal }).catch((error: unknown) => {
    if (!slot.get()?.upid && !isInDoubt(error)) slot.set(undefined);
    throw error;
  });
  slot.set(undefined);
  return result;
}

/** Sees the slot's task to its end: by waiting, unless `end` is another way. */
export async function drain(client: Client, slot: TaskSlot, signal: AbortSignal, end = awaitTask): Promise<void> {
  const saved = slot.get();
  if (!saved) return;
  await end(client, saved, signal);
  slot.set(undefined);
}

/** For a deletion or a check, which is simply asked for again after a crash. */
export function unjournalled(signal: AbortSignal): TaskWork {
  return { save: () => {}, signal };
}
