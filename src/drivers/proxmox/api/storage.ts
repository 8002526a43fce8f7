// How the node's storages are doing.
import * as z from "zod";
import { checkedStorageId } from "../../../wire/proxmox-names.js";
import { type Client, path } from "./client.js";
import { flag, text, words } from "./shapes.js";

export interface StorageStatus {
  type: string;
  /** Such as `backup` and `rootdir`. */
  content: string[];
  isOnline: boolean;
}

const row = z.object({ type: text, content: words, active: flag });

export function storagePath(client: Client, id: string): string {
  return path`/nodes/${client.node}/storage/${checkedStorageId(id)}`;
}

export async function storageStatus(client: Client, id: string, signal?: AbortSignal): Promise<StorageStatus> {
  const { type, content, active } = await client.get(`${storagePath(client, id)}/status`, row, {}, signal);
  return { type, content, isOnline: active };
}
