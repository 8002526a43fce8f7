// What the journal holds of a task, and how a task is found again from that.
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { type Client, path } from "./client.js";
import { poll, throughOutage } from "./patience.js";

const FORMAT = 1;

/** Plain JSON. */
export interface Intent {
  format: number;
  /** The types that the task may have. */
  types: string[];
  /** What the task is about, as its id has it: mostly a guest's id. */
  subject: string;
  /** When the latest such task began before ours, in the node's own Unix seconds. Our clock plays no part. */
  since: number;
  /** The tasks that had already begun in that second. */
  earlier: string[];
}

export interface NotedTask {
  intent: Intent;
  upid?: string | undefined;
}

export interface TaskId {
  upid: string;
  node: string;
  /** Unix seconds. */
  began: number;
  type: string;
  subject: string;
  user: string;
}

/** PBS has one number more than PVE. */
export function parseUpid(upid: string): TaskId | undefined {
  const match = /^UPID:([\w.-]+):(?:[\dA-F]{8,16}:){2,3}([\dA-F]{8}):([^:\s]+):([^:\s]*):([^:\s]+):$/i.exec(upid);
  if (!match) return undefined;
  const [, node = "", began = "", type = "", subject = "", user = ""] = match;
  return { upid, node, began: Number.parseInt(began, 16), type, subject, user };
}

export function requireReadable({ intent }: NotedTask): void {
  if (intent.format === FORMAT) return;
  throw new HostlerError("unsupported", "a newer Hostler journalled this Proxmox task; run that version again");
}

/** An intent with no `types` is never looked for. */
export async function newIntent(
  client: Client,
  types: string[],
  subject: string,
  signal?: AbortSignal,
): Promise<Intent> {
  const intent = { format: FORMAT, types, subject, since: 0, earlier: [] };
  if (types.length === 0) return intent;
  const tasks = await tasksLike(client, intent, signal);
  const since = Math.max(0, ...tasks.map(({ began }) => began));
  return { ...intent, since, earlier: tasks.filter(({ began }) => began === since).map(({ upid }) => upid) };
}

/** The task that came of an intent, if one shows within `ms`. No abort ends this: the task must be found to be stopped. */
export async function findTask(client: Client, intent: Intent, ms: number): Promise<TaskId | undefined> {
  if (intent.types.length === 0) return undefined;
  return poll(client, { ms }, async () => {
    const tasks = await throughOutage(client, () => tasksLike(client, intent));
    return tasks.filter(({ upid }) => !intent.earlier.includes(upid)).sort((a, b) => a.began - b.began)[0];
  });
}

async function tasksLike(client: Client, { types, subject, since }: Intent, signal?: AbortSignal): Promise<TaskId[]> {
  const filter = {
    source: "all",
    since,
    limit: 500,
    typefilter: types.length === 1 ? types[0] : undefined,
    vmid: /^\d+$/.test(subject) ? subject : undefined,
  };
  const rows = await client.get(
    path`/nodes/${client.node}/tasks`,
    z.array(z.object({ upid: z.string() })),
    filter,
    signal,
  );
  // A row's own `user` leaves out the token's name.
  return rows
    .flatMap(({ upid }) => parseUpid(upid) ?? [])
    .filter((task) => task.user === client.tokenId && task.subject === subject && types.includes(task.type));
}
