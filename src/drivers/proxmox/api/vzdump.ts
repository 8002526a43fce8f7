import { HostlerError } from "../../../wire/errors.js";
import { type Backup, listBackups, storedNotes } from "./backups.js";
import { type Client, path } from "./client.js";
import { throughOutage } from "./patience.js";
import { HOUR_MS, runTask, type TaskWork } from "./tasks.js";

const TEMPLATE_LENGTH = 1024;

export interface BackupOrder {
  storage: string;
  /** The caller's word for this one backup. It goes in the notes, and is how the backup is told from all others. */
  id: string;
  /** One line. */
  notes?: string | undefined;
}

/** Prunes nothing. It waits its turn behind any other backup on the node. */
export async function backUpGuest(
  client: Client,
  vmid: number,
  order: BackupOrder,
  work: TaskWork,
): Promise<Backup & { warnings: string[] }> {
  const { storage, id, notes = "" } = order;
  const params = {
    vmid,
    storage,
    // Proxmox turns this into `suspend` where the storage has no snapshots.
    mode: "snapshot",
    compress: "zstd",
    remove: false,
    "notes-template": asTemplate(storedNotes(id, notes)),
  };
  const call = {
    path: path`/nodes/${client.node}/vzdump`,
    params,
    types: ["vzdump"],
    subject: vmid,
    timeoutMs: 24 * HOUR_MS,
  };
  const { warnings } = await runTask(client, { method: "POST", ...call }, work);
  const backups = await throughOutage(client, () => listBackups(client, storage, vmid, work.signal), work.signal);
  const backup = backups.findLast((each) => each.id === id);
  if (backup) return { ...backup, warnings };
  throw new HostlerError(
    "internal_error",
    `the backup of guest ${vmid} ended well, but ${storage} lists none with ${id} in its notes; read the task's log in Proxmox`,
  );
}

function asTemplate(notes: string): string {
  const template = notes.replaceAll("\\", "\\\\");
  // Proxmox has no escape for its variables.
  if (template.length <= TEMPLATE_LENGTH && !/\{\{[^\s{}]+\}\}/.test(template)) return template;
  throw new HostlerError(
    "invalid_request",
    `a backup's id and notes must fit in ${TEMPLATE_LENGTH} characters, and hold nothing of the form {{name}}`,
  );
}
