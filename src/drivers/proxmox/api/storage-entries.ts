// The cluster's list of storages. None is ever removed from it: Proxmox would delete a PBS entry's key along with it.
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { checkedStorageId } from "../../../wire/proxmox-names.js";
import { type Client, type Params, path } from "./client.js";
import { text } from "./shapes.js";

/** The settings that say where the data is. */
const PLACE = { dir: ["path", "is_mountpoint"], pbs: ["server", "datastore", "namespace"] };

export interface PbsLogin {
  /** A token's id. */
  username: string;
  password: string;
  fingerprint: string;
}

export type StorageEntry = {
  id: string;
  /** What an earlier release would have called it. Guests' volumes may lie on that one, so it stays in use. */
  formerId?: string;
} & (
  | {
      type: "dir";
      path: string;
      /** Where its disk or share is mounted. Without this, an absent disk's backups fill the root one. */
      mountPoint: string | undefined;
    }
  | {
      type: "pbs";
      server: string;
      port: number | undefined;
      datastore: string;
      namespace: string | undefined;
      login: PbsLogin;
      /** The JSON of a key file. */
      key: string | undefined;
    }
);

type Settings = Record<string, string | undefined>;

const entryRow = z.object({ storage: text }).catchall(text.optional().catch(undefined));

/** Their settings by Proxmox's own keys, with no secrets. Asking for one entry would take the right to change it. */
export function listStorageEntries(client: Client, signal?: AbortSignal): Promise<Settings[]> {
  return client.get("/storage", z.array(entryRow), {}, signal);
}

/** Does nothing if the same entry is there. Gives the id that it has. */
export async function addStorage(client: Client, entry: StorageEntry, signal?: AbortSignal): Promise<string> {
  const params = { storage: checkedStorageId(entry.id), ...settingsOf(entry, client.node) };
  const all = await listStorageEntries(client, signal);
  const isHere = ({ nodes }: Settings): boolean => !nodes || nodes.split(",").includes(client.node);
  const existing =
    all.find(({ storage }) => storage === entry.id) ??
    all.find((each) => each.storage === entry.formerId && isHere(each));
  if (existing) requireSame(entry, existing, params);
  else await client.call({ method: "POST", path: "/storage", params, signal }, z.unknown());
  return existing?.storage ?? entry.id;
}

/** For a PBS entry whose token or certificate has been renewed. Its key stays. */
export async function setStorageLogin(
  client: Client,
  id: string,
  login: PbsLogin,
  signal?: AbortSignal,
): Promise<void> {
  const request = {
    method: "PUT",
    path: path`/storage/${checkedStorageId(id)}`,
    params: { ...login },
    signal,
  } as const;
  await client.call(request, z.unknown());
}

function settingsOf(entry: StorageEntry, node: string): Params {
  const { type } = entry;
  // The list is the cluster's. Without `nodes`, every node would make the folder on its own disk, and offer it to guests.
  if (type === "dir")
    return { type, content: "backup,rootdir", path: entry.path, is_mountpoint: entry.mountPoint, nodes: node };
  const { server, port, datastore, namespace, login, key } = entry;
  return { type, content: "backup", server, port, datastore, namespace, ...login, "encryption-key": key };
}

function requireSame({ type }: StorageEntry, existing: Settings, wanted: Params): void {
  const plain = (value: unknown): string => String(value ?? "").replace(/^(0|no)$|(?<=.)\/$/, "");
  const differing = ["type", ...PLACE[type]].filter((key) => plain(existing[key]) !== plain(wanted[key]));
  // An entry shows a key's fingerprint in its place, or 1 for a key file that states none, as ours do.
  if (plain(existing["encryption-key"]) !== (wanted["encryption-key"] ? "1" : "")) differing.push("encryption-key");
  if (differing.length === 0) return;
  throw new HostlerError(
    "conflict",
    `the storage ${existing.storage} has been given another ${differing.join(", ")} in Proxmox; change that back, or remove the entry there`,
  );
}
