// All that the node holds. Tests read and change it directly.
import { createHash, randomBytes } from "node:crypto";
import { type Acl, Token } from "./access.js";
import type { Tasks } from "./tasks.js";
import { die, type Params, readProperties, writeProperties, writeSize } from "./wire.js";

/** Contents by path. */
export type Files = Map<string, string>;

export interface Guest {
  vmid: number;
  node: string;
  config: Params;
  /** Changes that wait for the next start. `null` is a deletion. */
  pending: Record<string, string | null>;
  /** Unix seconds. Absent while it is stopped. */
  startedAt?: number;
  snapshots: { name: string; description: string; snaptime: number; config: Params; volumes: Map<string, Files> }[];
  pool?: string;
  /** Under the HA manager. */
  ha?: boolean;
  ignoresShutdown?: boolean;
  /** How many more attempts to change it time out on its file lock. */
  fileLockTimeouts?: number;
}

export interface Backup {
  volid: string;
  vmid: number;
  ctime: number;
  config: Params;
  /** By their whole paths in the guest. */
  files: Files;
  notes?: string;
  protected?: boolean;
  /** The digest of the key that it needs. */
  encrypted?: string;
  verification?: { state: string; upid: string };
  /** Fails extraction and verification. */
  damaged?: boolean;
}

export interface Storage {
  config: Params;
  /** Unplugged, or unreachable. A directory without `is_mountpoint` does not notice. */
  offline?: boolean;
  /** The key file of a PBS entry. */
  key?: string;
}

export class Host {
  readonly guests = new Map<number, Guest>();
  /** By volid. */
  readonly volumes = new Map<string, Files>();
  readonly storages = new Map<string, Storage>();
  readonly tokens: Token[] = [];
  /** Backups by where they lie, as they outlive a storage's entry. */
  readonly shelves = new Map<string, Backup[]>();

  constructor(
    readonly node: string,
    readonly tasks: Tasks,
  ) {}

  addToken(id: string, acls: Acl[]) {
    const token = new Token(id, acls, (path) => this.guests.get(Number(/^\/vms\/(\d+)$/.exec(path)?.[1]))?.pool);
    this.tokens.push(token);
    return token;
  }

  /** A stopped guest, as root would make it. Volumes are written as `STORAGE:GiB,…`. */
  addGuest(vmid: number, config: Params = {}, rest: Partial<Guest> = {}) {
    const net0 = `name=eth0,bridge=vmbr0,hwaddr=${newMac()},ip=dhcp,type=veth`;
    const usual = { hostname: `ct${vmid}`, cores: "1", memory: "512", unprivileged: "1", rootfs: "local-lvm:8", net0 };
    const guest: Guest = {
      vmid,
      node: this.node,
      config: { ...usual, ...config },
      pending: {},
      snapshots: [],
      ...rest,
    };
    for (const { key } of mountsOf(guest.config)) guest.config[key] = this.allocate(vmid, guest.config[key]);
    this.guests.set(vmid, guest);
    return guest;
  }

  guest(vmid: string | number): Guest {
    const guest = this.guests.get(Number(vmid));
    return guest?.node === this.node
      ? guest
      : die(`Configuration file 'nodes/${this.node}/lxc/${vmid}.conf' does not exist`);
  }

  /** Writes to whichever volume holds that path of the guest. */
  write(vmid: number, path: string, content: string) {
    const [files, inner] = this.locate(this.guest(vmid).config, path);
    files.set(inner, content);
  }

  read(vmid: number, path: string) {
    const [files, inner] = this.locate(this.guest(vmid).config, path);
    return files.get(inner);
  }

  locate(config: Params, path: string): [Files, string] {
    const holders = mountsOf(config).filter(({ mp }) => path.startsWith(`${mp}/`));
    const [{ volume, mp }] = holders.sort((a, b) => b.mp.length - a.mp.length);
    if (!this.volumes.has(volume)) this.volumes.set(volume, new Map());
    return [this.volumes.get(volume) as Files, path.slice(mp.length)];
  }

  /** Turns `STORAGE:GiB,…` into a new, empty volume. Any other value stays as it is. */
  allocate(vmid: number, value: string): string {
    const properties = readProperties(value);
    const [, storage, gib] = /^([^:/]+):(\d+(?:\.\d+)?)$/.exec(properties.volume) ?? [];
    if (!storage) return value;
    this.activeStorage(storage, "rootdir");
    let index = 0;
    while (this.volumes.has(`${storage}:vm-${vmid}-disk-${index}`)) index++;
    const volume = `${storage}:vm-${vmid}-disk-${index}`;
    this.volumes.set(volume, new Map());
    return writeProperties({ ...properties, volume, size: writeSize(Number(gib) * 2 ** 30) });
  }

  /** With `owner`, those that bear another guest's id stay. */
  freeVolumes(config: Params, owner?: number) {
    const unused = Object.entries(config).flatMap(([key, volume]) => (key.startsWith("unused") ? [volume] : []));
    const mounted = mountsOf(config).flatMap(({ storage, volume }) => (storage ? [volume] : []));
    for (const volume of [...unused, ...mounted])
      if (!owner || volume.includes(`-${owner}-`)) this.volumes.delete(volume);
  }

  storage(id: string): Storage {
    return this.storages.get(id) ?? die(`storage '${id}' does not exist`);
  }

  activeStorage(id: string, content?: string): Storage {
    const storage = this.storage(id);
    const problem = whyInactive(id, storage);
    if (problem) die(problem);
    if (content && !storage.config.content.includes(content)) die(`storage '${id}' does not support '${content}'`);
    return storage;
  }

  backupsOn(id: string): Backup[] {
    const { config, offline } = this.storage(id);
    const place = [config.path, config.server, config.datastore, config.namespace];
    const shelf =
      offline && !whyInactive(id, this.storage(id))
        ? `the root disk, at ${config.path}`
        : place.filter(Boolean).join(":");
    if (!this.shelves.has(shelf)) this.shelves.set(shelf, []);
    const backups = this.shelves.get(shelf) as Backup[];
    for (const backup of backups) backup.volid = backup.volid.replace(/^[^:]*/, id);
    return backups;
  }

  backup(volid: string): Backup {
    return (
      this.backupsOn(volid.split(":")[0]).find((each) => each.volid === volid) ??
      die(`volume '${volid}' does not exist`)
    );
  }

  canSnapshot(mounts: Mount[]) {
    return mounts.every(
      ({ storage }) => storage && /^(lvmthin|zfspool|rbd|btrfs)$/.test(this.storage(storage).config.type),
    );
  }
}

export function whyInactive(id: string, { config, offline }: Storage): string | undefined {
  if (config.disable === "1") return `storage '${id}' is disabled`;
  if (!offline) return undefined;
  if (config.type !== "dir") return `storage '${id}' is not online`;
  const problem = `directory is expected to be a mount point but is not mounted: '${config.path}'`;
  return config.is_mountpoint ? `unable to activate storage '${id}' - ${problem}` : undefined;
}

export type Mount = ReturnType<typeof mountsOf>[number];

/** The root filesystem's `mp` is empty. A bind mount has no `storage`. */
export function mountsOf(config: Params) {
  return Object.entries(config)
    .filter(([key]) => /^(rootfs|mp\d+)$/.test(key))
    .map(([key, value]) => {
      const properties = readProperties(value);
      const { volume, mp = "" } = properties;
      return { key, volume, mp, storage: /^([^:/]+):/.exec(volume)?.[1], properties };
    });
}

/** What every change does first. */
export function takeLock(guest: Guest) {
  if (guest.fileLockTimeouts) {
    guest.fileLockTimeouts--;
    die(`can't lock file '/run/lock/lxc/pve-config-${guest.vmid}.lock' - got timeout`);
  }
  if (guest.config.lock) die(`CT is locked (${guest.config.lock})`);
}

/** Sets the lock in the configuration, and gives the way to lift it. */
export function lockFor(guest: Guest, lock: string) {
  takeLock(guest);
  guest.config.lock = lock;
  return () => void delete guest.config.lock;
}

export function digestOf({ config, pending }: Guest) {
  return createHash("sha1")
    .update(JSON.stringify([config, pending]))
    .digest("hex");
}

export function newMac() {
  return `BC:24:11${randomBytes(3).toString("hex").toUpperCase().replace(/../g, ":$&")}`;
}
