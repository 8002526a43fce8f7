import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import type { Client } from "./client.js";
import { guestPath } from "./guests.js";
import { amount, text } from "./shapes.js";
import { HOUR_MS, runTask, type TaskResult, type TaskWork } from "./tasks.js";

export interface Snapshot {
  name: string;
  description: string;
  /** Unix milliseconds. */
  at: number;
}

const row = z.object({ name: text, description: text.nullish(), snaptime: amount });

/** Oldest first, to the second. */
export async function listSnapshots(client: Client, vmid: number, signal?: AbortSignal): Promise<Snapshot[]> {
  const rows = await client.get(`${guestPath(client, vmid)}/snapshot`, z.array(row), {}, signal);
  return rows
    .filter(({ name }) => name !== "current")
    .map(({ name, description, snaptime }) => ({
      name,
      description: description?.trimEnd() ?? "",
      at: snaptime * 1000,
    }))
    .sort((a, b) => a.at - b.at);
}

export async function createSnapshot(
  client: Client,
  vmid: number,
  { name, description }: { name: string; description?: string | undefined },
  work: TaskWork,
): Promise<TaskResult> {
  const params = { snapname: checked(name), description };
  const path = `${guestPath(client, vmid)}/snapshot`;
  return runTask(
    client,
    { method: "POST", path, params, types: ["vzsnapshot"], subject: vmid, timeoutMs: HOUR_MS },
    work,
  );
}

/** Succeeds if there is no such snapshot. */
export async function deleteSnapshot(client: Client, vmid: number, name: string, work: TaskWork): Promise<TaskResult> {
  const path = `${guestPath(client, vmid)}/snapshot/${checked(name)}`;
  return runTask(
    client,
    { method: "DELETE", path, types: ["vzdelsnapshot"], subject: vmid, timeoutMs: HOUR_MS, alreadySo: "no_snapshot" },
    work,
  );
}

/** Kills a running guest, and leaves it stopped. The configuration goes back too, and so do `backup=0` volumes. */
export async function rollBack(client: Client, vmid: number, name: string, work: TaskWork): Promise<TaskResult> {
  const path = `${guestPath(client, vmid)}/snapshot/${checked(name)}/rollback`;
  return runTask(client, { method: "POST", path, types: ["vzrollback"], subject: vmid, timeoutMs: HOUR_MS }, work);
}

function checked(name: string): string {
  if (/^[a-z][\w-]{1,39}$/i.test(name) && name !== "current" && name !== "vzdump") return name;
  throw new HostlerError(
    "invalid_request",
    `${JSON.stringify(name)} cannot name a Proxmox snapshot; use 2 to 40 letters, digits, _ and -, starting with a letter, and not "current" or "vzdump"`,
  );
}
