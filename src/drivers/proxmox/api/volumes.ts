// A guest's root filesystem and mount points.
import { posix } from "node:path";
import { HostlerError } from "../../../wire/errors.js";
import { GiB, MiB } from "../../../wire/limits.js";
import type { Client } from "./client.js";
import { type Config, type ConfigChanges, changeConfig } from "./config.js";
import { guestPath } from "./guests.js";
import {
  formatProperties,
  isOn,
  type Properties,
  type PropertyValues,
  parseProperties,
  parseSize,
} from "./properties.js";
import { HOUR_MS, runTask, type TaskResult, type TaskWork } from "./tasks.js";

export interface Volume {
  /** `rootfs`, `mp0`, `mp1`… */
  key: string;
  /** In the guest. */
  path: string;
  /** Absent for a bind mount or a device, which only root may set. */
  storage: string | undefined;
  bytes: number;
  isBackedUp: boolean;
  /** All of them, `volume` included. */
  properties: Properties;
}

export interface MountPoint {
  path: string;
  storage: string;
  bytes: number;
  /** False for bulk data, which vzdump leaves out. */
  backup: boolean;
}

/** The root filesystem comes first. */
export function volumesOf(config: Config): Volume[] {
  const rank = (key: string): number => (key === "rootfs" ? -1 : Number(key.slice(2)));
  return Object.entries(config)
    .filter(([key]) => /^(rootfs|mp\d+)$/.test(key))
    .sort(([a], [b]) => rank(a) - rank(b))
    .map(([key, value]) => {
      const properties = parseProperties(value, "volume");
      const storage = /^([^/:]+):/.exec(properties.volume ?? "")?.[1];
      const isBackedUp = storage !== undefined && (key === "rootfs" || isOn(properties.backup));
      return {
        key,
        path: normal(properties.mp ?? "/"),
        storage,
        bytes: parseSize(properties.size ?? "0"),
        isBackedUp,
        properties,
      };
    });
}

/** Whether it is a volume that would be destroyed with that guest. One that it shares bears its owner's id. */
export function belongsTo(vmid: number, volume = ""): boolean {
  const owner = /[:/](?:vm|subvol|base|basevol)-(\d+)-[^/]*$/.exec(volume)?.[1];
  return !volume.startsWith("/") && Number(owner ?? vmid) === vmid;
}

/** The value that makes Proxmox allocate a volume. */
export function newVolume(storage: string, bytes: number, properties: PropertyValues): string {
  const volume = `${storage}:${(Math.ceil(bytes / MiB) * MiB) / GiB}`;
  return formatProperties({ ...properties, volume, size: undefined }, "volume");
}

/** Allocates a volume unless one is mounted at that path, in which case only its `backup` is set. */
export async function addMountPoint(
  client: Client,
  vmid: number,
  mount: MountPoint,
  signal?: AbortSignal,
): Promise<void> {
  const { storage, backup } = mount;
  const path = normal(mount.path);
  if (!mount.path.startsWith("/") || path === "/") {
    throw new HostlerError("invalid_request", `a mount point needs an absolute path beneath /, not "${mount.path}"`);
  }
  const bytes = checkedSize(mount.bytes);
  const decide = (config: Config): ConfigChanges => {
    const existing = volumesOf(config).find((volume) => volume.path === path);
    if (!existing) return { [freeKey(config, "mp")]: newVolume(storage, bytes, { mp: path, backup }) };
    if (existing.storage !== storage) {
      throw new HostlerError(
        "conflict",
        `guest ${vmid} has ${existing.properties.volume} at ${path}; move it to ${storage} in Proxmox, or use another path`,
      );
    }
    return existing.isBackedUp === backup
      ? {}
      : { [existing.key]: formatProperties({ ...existing.properties, backup }, "volume") };
  };
  await changeConfig(client, vmid, decide, signal);
}

/** Grows it to `bytes`, never by an amount, so a repeat does nothing. Less than it has fails with the reason `shrink`. */
export async function resizeVolume(
  client: Client,
  vmid: number,
  key: string,
  bytes: number,
  work: TaskWork,
): Promise<TaskResult> {
  const params = { disk: key, size: `${Math.ceil(checkedSize(bytes) / MiB)}M` };
  const path = `${guestPath(client, vmid)}/resize`;
  return runTask(
    client,
    { method: "PUT", path, params, types: ["resize"], subject: vmid, timeoutMs: HOUR_MS, alreadySo: "same_size" },
    work,
  );
}

/** Gives a volume to another guest, with no copying. Its own guest must be stopped, and have no snapshot of it. */
export function reassignVolume(
  client: Client,
  from: { vmid: number; key: string },
  to: { vmid: number; key: string },
  work: TaskWork,
): Promise<TaskResult> {
  const call = {
    path: `${guestPath(client, from.vmid)}/move_volume`,
    params: { volume: from.key, "target-vmid": to.vmid, "target-volume": to.key },
    types: ["move_volume"],
    subject: `${from.vmid}-${from.key}>${to.vmid}-${to.key}`,
    timeoutMs: HOUR_MS,
  };
  return runTask(client, { method: "POST", ...call }, work);
}

export function freeKey(config: Config, kind: "mp" | "unused"): string {
  let index = 0;
  while (`${kind}${index}` in config) index++;
  return `${kind}${index}`;
}

function checkedSize(bytes: number): number {
  if (Number.isSafeInteger(bytes) && bytes > 0) return bytes;
  throw new HostlerError("invalid_request", `a volume's size must be a positive number of bytes, not ${bytes}`);
}

function normal(path: string): string {
  return posix.resolve("/", path);
}
