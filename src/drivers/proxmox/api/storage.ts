// How the node's storages are doing.
import * as z from "zod";
import { checkedStorageId } from "../../../wire/proxmox-names.js";
import { type Client, path } from "./client.js";
import { amount, flag, text, words } from "./shapes.js";

export interface StorageStatus {
  id: string;
  type: string;
  /** Such as `backup` and `rootdir`. */
  content: string[];
  isEnabled: boolean;
  /** If not, the figures are 0. */
  isOnline: boolean;
  isShared: boolean;
  totalBytes: number;
  usedBytes: number;
  freeBytes: number;
}

const row = z.object({
  type: text,
  content: words,
  enabled: flag,
  active: flag,
  shared: flag,
  total: amount,
  used: amount,
  avail: amount,
});

export function storagePath(client: Client, id: string): string {
  return path`/nodes/${client.node}/storage/${checkedStorageId(id)}`;
}

/** Leaves out, without a word, those that the token may not audit. */
export async function listStorages(client: Client, signal?: AbortSignal): Promise<StorageStatus[]> {
  const rows = await client.get(
    path`/nodes/${client.node}/storage`,
    z.array(row.extend({ storage: text })),
    {},
    signal,
  );
  return rows.map((each) => toStatus(each.storage, each)).sort((a, b) => a.id.localeCompare(b.id));
}

export async function storageStatus(client: Client, id: string, signal?: AbortSignal): Promise<StorageStatus> {
  return toStatus(id, await client.get(`${storagePath(client, id)}/status`, row, {}, signal));
}

function toStatus(id: string, status: z.output<typeof row>): StorageStatus {
  return {
    id,
    type: status.type,
    content: status.content.sort(),
    isEnabled: status.enabled,
    isOnline: status.active,
    isShared: status.shared,
    totalBytes: status.total,
    usedBytes: status.used,
    freeBytes: status.avail,
  };
}
