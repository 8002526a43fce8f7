// The cluster's list of storages. No change to it touches their data.
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { checkedStorageId } from "../../../wire/proxmox-names.js";
import { type Client, type Params, path } from "./client.js";
import { readFingerprint } from "./endpoint.js";
import { text } from "./shapes.js";

/** The settings that say where the data is. */
const PLACE = {
  dir: ["path", "is_mountpoint"],
  nfs: ["server", "export"],
  cifs: ["server", "share"],
  pbs: ["server", "datastore", "namespace"],
};

export type StorageEntry = {
  id: string;
  /** By default, backups alone. */
  content?: ("backup" | "rootdir")[] | undefined;
} & (
  | {
      type: "dir";
      path: string;
      /** True for a disk of its own, or where that disk is mounted. Otherwise an absent disk fills the root one. */
      mountPoint: boolean | string;
    }
  | { type: "nfs"; server: string; export: string }
  | {
      type: "cifs";
      server: string;
      share: string;
      username?: string | undefined;
      password?: string | undefined;
      domain?: string | undefined;
    }
  | {
      type: "pbs";
      server: string;
      port?: number | undefined;
      datastore: string;
      namespace?: string | undefined;
      /** A user, or a token's id. */
      username: string;
      password: string;
      fingerprint?: string | undefined;
      /** `key` is the JSON of a key file. */
      encryption: "none" | "generate" | { key: string };
    }
);

const entryRow = z.object({ storage: text }).catchall(text.optional().catch(undefined));
const added = z.object({ config: z.object({ "encryption-key": z.string().optional() }).nullish() });

/** Its settings by Proxmox's own keys, with no secrets. Absent also if the token may not audit it. */
export async function readStorageEntry(
  client: Client,
  id: string,
  signal?: AbortSignal,
): Promise<Record<string, string | undefined> | undefined> {
  // Asking for the one entry would take the right to change it.
  return (await client.get("/storage", z.array(entryRow), {}, signal)).find(({ storage }) => storage === id);
}

/**
 * Does nothing if the same entry is there. A generated key is given only this once, so escrow it before anything else,
 * and pass it as `{ key }` from then on.
 */
export async function addStorage(
  client: Client,
  entry: StorageEntry,
  signal?: AbortSignal,
): Promise<{ encryptionKey: string | undefined }> {
  const params: Params = {
    storage: checkedStorageId(entry.id),
    content: (entry.content ?? ["backup"]).join(","),
    ...settingsOf(entry),
  };
  const given = entry.type === "pbs" && typeof entry.encryption === "object" ? entry.encryption.key : undefined;
  const keyName = given === undefined ? undefined : fingerprintOfKey(given);
  const existing = await readStorageEntry(client, entry.id, signal);
  if (existing) {
    requireSame(entry, existing, params, keyName);
    return { encryptionKey: given };
  }
  // An abort must not cost us the only reply that holds the key.
  const { data } = await client.call({ method: "POST", path: "/storage", params }, added);
  const encryptionKey = given ?? data.config?.["encryption-key"];
  if (params["encryption-key"] && !encryptionKey) throw keyOnHost(entry.id);
  return { encryptionKey };
}

/** For a PBS entry whose token or certificate has been renewed. Its key stays. */
export async function setStorageLogin(
  client: Client,
  id: string,
  login: { username: string; password: string; fingerprint: string },
  signal?: AbortSignal,
): Promise<void> {
  await client.call(
    { method: "PUT", path: path`/storage/${checkedStorageId(id)}`, params: login, signal },
    z.unknown(),
  );
}

export async function enableStorage(
  client: Client,
  id: string,
  isEnabled: boolean,
  signal?: AbortSignal,
): Promise<void> {
  const params = { disable: !isEnabled };
  await client.call({ method: "PUT", path: path`/storage/${checkedStorageId(id)}`, params, signal }, z.unknown());
}

/** Gives false if there is no such entry. Refuses a PBS entry, with which Proxmox would delete the key to its backups. */
export async function removeStorage(client: Client, id: string, signal?: AbortSignal): Promise<boolean> {
  const entry = await readStorageEntry(client, id, signal);
  if (!entry) return false;
  if (entry.type === "pbs") {
    throw new HostlerError(
      "forbidden",
      `removing the storage ${id} would delete its encryption key; disable it instead`,
    );
  }
  await client.call({ method: "DELETE", path: path`/storage/${id}`, signal }, z.null());
  return true;
}

function settingsOf(entry: StorageEntry): Params {
  const { type } = entry;
  switch (type) {
    case "dir":
      return { type, path: entry.path, is_mountpoint: entry.mountPoint === true ? "1" : entry.mountPoint || undefined };
    case "nfs":
      return { type, server: entry.server, export: entry.export };
    case "cifs": {
      const { server, share, username, password, domain } = entry;
      return { type, server, share, username, password, domain };
    }
    case "pbs": {
      const { server, port, datastore, namespace, username, password, encryption } = entry;
      const fingerprint = entry.fingerprint && readFingerprint(entry.fingerprint, "PBS");
      const key =
        typeof encryption === "object" ? encryption.key : { none: undefined, generate: "autogen" }[encryption];
      return { type, server, port, datastore, namespace, username, password, fingerprint, "encryption-key": key };
    }
  }
}

function requireSame(
  { id, type }: StorageEntry,
  existing: Record<string, string | undefined>,
  wanted: Params,
  keyName: string | undefined,
): void {
  const plain = (value: unknown): string =>
    String(value ?? "")
      .replace(/^yes$/, "1")
      .replace(/^(0|no)$|(?<=.)\/$/, "");
  const differing = ["type", ...PLACE[type]].filter((key) => plain(existing[key]) !== plain(wanted[key]));
  if (differing.length === 0 && wanted["encryption-key"] === "autogen" && existing["encryption-key"])
    throw keyOnHost(id);
  const wantedKey = wanted["encryption-key"] && (keyName ?? "autogen");
  if (plain(existing["encryption-key"]).toLowerCase() !== plain(wantedKey).toLowerCase())
    differing.push("encryption-key");
  if (differing.length === 0) return;
  throw new HostlerError(
    "conflict",
    `Proxmox has a storage ${id} with another ${differing.join(", ")}; change it there, or use another id`,
  );
}

/** What an entry shows in place of its key. */
function fingerprintOfKey(key: string): string {
  try {
    return z.object({ data: z.string(), fingerprint: z.string().nullish() }).parse(JSON.parse(key)).fingerprint ?? "1";
  } catch {
    throw new HostlerError("invalid_request", "the PBS encryption key must be the JSON of a key file");
  }
}

function keyOnHost(id: string): HostlerError {
  return new HostlerError(
    "conflict",
    `the storage ${id} has an encryption key that Proxmox will not give out; read /etc/pve/priv/storage/${id}.enc as root, and give that key`,
  );
}
