// The Proxmox storage entries that stand for `[[storage]]` targets. Each is made when it is first needed.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { pbsKeyFile } from "../../backup/keys/derived.js";
import type { Key } from "../../backup/keys/keyring.js";
import { isFolder, type Place, type TargetSpec } from "../../storage/targets/target.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { addStorage, setStorageLogin } from "./api/storage-entries.js";
import type { ProxmoxParts } from "./parts.js";
import { pbsTarget } from "./pbs-target.js";

const FOLDER = "hostler-proxmox";

export class Entries {
  /** The login that each PBS entry was last given. Proxmox does not show it. */
  readonly #logins = new Map<string, string>();

  constructor(private readonly parts: ProxmoxParts) {}

  /** Whether Proxmox may have written to it. Merely looking for backups adds no entry for a folder. */
  async isInUse(storage: string): Promise<boolean> {
    const { targets, isConfigured } = this.parts;
    const spec = targets.find(storage)?.spec;
    if (!isConfigured || !spec || !isFolder(spec)) return isConfigured && spec?.type === "pbs";
    return targets.use(storage, async (place) => place.is === "folder" && existsSync(join(place.pinnedPath, FOLDER)));
  }

  /** Lends a target by its entry's id. `key` is what a PBS entry encrypts with; one without can only list. */
  use<T>(
    storage: string,
    key: Key | undefined,
    signal: AbortSignal,
    work: (entry: string, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    return this.parts.targets.use(storage, async (place, lost) => {
      // Two callers must not both find the entry missing.
      const entry = await this.parts.core.queues.run(`proxmox-entry:${storage}`, () => {
        if (place.is === "folder") return this.#forFolder(storage, place, signal);
        if (place.is === "pbs") return this.#forPbs(place.spec, key, signal);
        throw new HostlerError(
          "unsupported",
          `Proxmox cannot use "${storage}", which is ${place.is}; use a folder or pbs`,
        );
      });
      return work(entry, AbortSignal.any([signal, lost]));
    });
  }

  /** A volume's `storage` is a declared target, or else one of Proxmox's own. */
  async forVolume(storage: string, signal: AbortSignal): Promise<string> {
    if (!this.parts.targets.find(storage)) return storage;
    return this.use(storage, undefined, signal, async (entry) => entry);
  }

  /** Shares too are directories to Proxmox, since the agent has mounted them already. */
  async #forFolder(storage: string, place: Place & { is: "folder" }, signal: AbortSignal): Promise<string> {
    const { client, targets } = this.parts;
    const mountPoint = targets.find(storage)?.spec.type === "local-dir" ? undefined : place.path;
    const identity = [place.path, mountPoint ?? false];
    const ids = { id: entryId(storage, [...identity, client.node]), formerId: entryId(storage, identity) };
    const id = await addStorage(client, { ...ids, type: "dir", path: join(place.path, FOLDER), mountPoint }, signal);
    // Where only root may write, Proxmox has made it.
    unless(["EEXIST", "EACCES", "EROFS"], () => mkdirSync(join(place.pinnedPath, FOLDER)));
    return id;
  }

  async #forPbs(spec: TargetSpec, key: Key | undefined, signal: AbortSignal): Promise<string> {
    const { client } = this.parts;
    const { server, port, datastore, namespace, login } = pbsTarget(spec);
    const id = entryId(spec.id, [server, port, datastore, namespace, key?.escrow.keyId]);
    const place = { server, port, datastore, namespace };
    await addStorage(client, { id, type: "pbs", ...place, login, key: key && pbsKeyFile(key) }, signal);
    if (this.#logins.get(id) !== JSON.stringify(login)) await setStorageLogin(client, id, login, signal);
    this.#logins.set(id, JSON.stringify(login));
    return id;
  }
}

/** Another place, node or key gets another entry, so that none is ever repointed or loses its key. */
function entryId(storage: string, identity: unknown[]): string {
  return `hostler-${storage}-${createHash("sha256").update(JSON.stringify(identity)).digest("hex").slice(0, 6)}`;
}
