// Follows a task that has begun to its end.
import * as z from "zod";
import { deadlineError } from "../../../wire/deadline.js";
import { type Client, path } from "./client.js";
import { failure } from "./failures.js";
import { poll, throughOutage } from "./patience.js";
import { text } from "./shapes.js";
import type { TaskId } from "./task-note.js";

const LOG_LINES = 500;
const TELLING_LINES = 5;

const status = z.object({ status: z.enum(["running", "stopped"]), exitstatus: text.nullish() });
const logPage = z.array(z.object({ t: text }));

export interface Wait {
  ms: number;
  signal?: AbortSignal | undefined;
}

/** Gives the task's exit status, whatever it is. */
export async function awaitEnd(client: Client, task: TaskId, wait: Wait): Promise<string> {
  const exit = await poll(client, wait, async () => {
    const now = await throughOutage(
      client,
      () => client.get(`${pathOf(task)}/status`, status, {}, wait.signal),
      wait.signal,
    );
    return now.status === "stopped" ? (now.exitstatus ?? "unexpected status") : undefined;
  });
  if (exit === undefined) throw deadlineError({ ms: wait.ms, waitingFor: describe(task) });
  return exit;
}

/** Waits for it too, as a task holds its guest's lock until it has cleaned up. */
export async function stopTask(client: Client, task: TaskId): Promise<void> {
  await throughOutage(client, () => client.call({ method: "DELETE", path: pathOf(task) }, z.unknown()));
  await awaitEnd(client, task, { ms: client.patience.outageMs });
}

/** Gives the warnings of a task that succeeded, and throws for one that failed. */
export async function judge(client: Client, task: TaskId, exit: string): Promise<string[]> {
  if (exit === "OK") return [];
  // The verdict stands even if the log cannot be had.
  const log = await endOfLog(client, task).catch((): string[] => []);
  if (/^WARNINGS: \d+$/.test(exit)) {
    const warnings = log.filter((line) => /\bWARN/.test(line)).slice(-TELLING_LINES);
    return warnings.length > 0 ? warnings : [exit];
  }
  const errors = log.filter((line) => /error|fail|unable|cannot|can't|no space/i.test(line));
  const telling = (errors.length > 0 ? errors : log).slice(-TELLING_LINES);
  const account = client.printable(exit) + (telling.length > 0 ? ` (its log: ${telling.join(" | ")})` : "");
  throw failure(`${describe(task)} failed`, account, "internal_error", { upid: task.upid });
}

async function endOfLog(client: Client, task: TaskId): Promise<string[]> {
  const page = (start: number): Promise<{ data: z.output<typeof logPage>; total?: number | undefined }> =>
    client.call({ method: "GET", path: `${pathOf(task)}/log`, params: { start, limit: LOG_LINES } }, logPage);
  const first = await page(0);
  const skipped = (first.total ?? 0) - LOG_LINES;
  const { data } = skipped > 0 ? await page(skipped) : first;
  return data.map(({ t }) => client.printable(t)).filter((line) => line && !line.startsWith("TASK "));
}

function pathOf({ node, upid }: TaskId): string {
  return path`/nodes/${node}/tasks/${upid}`;
}

function describe({ type, subject, node }: TaskId): string {
  return `the task ${type}${/^\d+$/.test(subject) ? ` of guest ${subject}` : ""} on ${node}`;
}
