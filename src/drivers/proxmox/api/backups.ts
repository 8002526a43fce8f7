// The backups on a storage.
import * as z from "zod";
import { HostlerError, hasCode } from "../../../wire/errors.js";
import { type Client, path } from "./client.js";
import { amount, text } from "./shapes.js";
import { storagePath } from "./storage.js";
import { HOUR_MS, runTask, type TaskWork } from "./tasks.js";

export interface Backup {
  volid: string;
  /** As given to `backUpGuest`. Absent from backups that others made. */
  id: string | undefined;
  /** Their first line. */
  notes: string;
  /** Unix milliseconds. */
  at: number;
  bytes: number;
  /** What PBS last found. Absent if it has not looked. */
  verification: string | undefined;
}

const row = z.object({
  volid: z.string(),
  ctime: amount,
  size: amount,
  notes: text.nullish(),
  verification: z.object({ state: text }).nullish(),
});

/** Those of containers, oldest first. Proxmox hides those of guests on which the token lacks `VM.Backup`. */
export async function listBackups(
  client: Client,
  storage: string,
  vmid?: number,
  signal?: AbortSignal,
): Promise<Backup[]> {
  const rows = await client.get(
    `${storagePath(client, storage)}/content`,
    z.array(row),
    { content: "backup", vmid },
    signal,
  );
  return rows
    .flatMap((backup) => {
      if (!parseVolid(backup.volid)) return [];
      const [, id, notes = ""] = /^(?:hostler-backup (\S+) ?)?(.*)/.exec(backup.notes?.trimEnd() ?? "") ?? [];
      return {
        volid: backup.volid,
        id,
        notes,
        at: backup.ctime * 1000,
        bytes: backup.size,
        verification: backup.verification?.state,
      };
    })
    .sort((a, b) => a.at - b.at);
}

/** Succeeds if it is gone already. */
export async function deleteBackup(client: Client, volid: string, work: TaskWork): Promise<void> {
  const { storage, vmid } = requireBackup(volid);
  const call = {
    path: backupPath(client, volid),
    types: ["imgdel"],
    subject: `${vmid}@${storage}`,
    timeoutMs: HOUR_MS,
  };
  await runTask(client, { method: "DELETE", ...call }, work).catch(async (error: unknown) => {
    // Each kind of storage has its own words for a missing backup. One that we may not see is not missing.
    if (!hasCode(error, "internal_error", "invalid_request")) throw error;
    if ((await listBackups(client, storage, vmid, work.signal)).some((backup) => backup.volid === volid)) throw error;
  });
}

/** Stores text beneath the first line of its notes, where there is room for more than vzdump takes. */
export async function setAppendix(
  client: Client,
  backup: Backup,
  appendix: string,
  signal?: AbortSignal,
): Promise<void> {
  const params = { notes: `${storedNotes(backup.id ?? "", backup.notes)}\n${appendix}` };
  await client.call({ method: "PUT", path: backupPath(client, backup.volid), params, signal }, z.null());
}

/** Empty if it has none. */
export async function readAppendix(client: Client, volid: string, signal?: AbortSignal): Promise<string> {
  const { notes } = await client.get(backupPath(client, volid), z.object({ notes: text.nullish() }), {}, signal);
  return notes?.replace(/^.*/, "").trim() ?? "";
}

/** One line, as that is all that PBS lists. */
export function storedNotes(id: string, notes: string): string {
  if (!/^[\w.:-]{1,128}$/.test(id)) {
    throw new HostlerError("invalid_request", "a backup's id must be 1 to 128 letters, digits and _ . : -");
  }
  if (/\p{Cc}/u.test(notes)) throw new HostlerError("invalid_request", "a backup's notes must be one line of text");
  return `hostler-backup ${id} ${notes}`.trimEnd();
}

/** Also keeps a guest's live volume, which the same calls would delete, from being taken for a backup. */
export function requireBackup(volid: string): { storage: string; vmid: number } {
  const backup = parseVolid(volid);
  if (backup) return backup;
  throw new HostlerError("invalid_request", `${JSON.stringify(volid)} is not the volid of a container's backup`);
}

function parseVolid(volid: string): { storage: string; vmid: number } | undefined {
  const [, storage, file, group] =
    /^([\w.-]+):backup\/(?:vzdump-lxc-(\d+)-[^/]+|ct\/(\d+)\/[\dTZ:-]+)$/.exec(volid) ?? [];
  return storage ? { storage, vmid: Number(file ?? group) } : undefined;
}

function backupPath(client: Client, volid: string): string {
  return storagePath(client, requireBackup(volid).storage) + path`/content/${volid}`;
}
