// Restores only ever to a fresh id. A forced restore deletes the guest's volumes before it knows that the archive is good.
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { type Client, type Params, path } from "./client.js";
import { type Config, changeNetworks } from "./config.js";
import { tolerating } from "./failures.js";
import { type MarkedGuest, markerLine, ownerOf } from "./marker.js";
import { throughOutage } from "./patience.js";
import { numeric } from "./shapes.js";
import { type NotedTask, readNote } from "./task-note.js";
import { abandonTask, HOUR_MS, runTask, type TaskWork } from "./tasks.js";
import { newVolume, type Volume, volumesOf } from "./volumes.js";

const MOST_RACES = 20;

export interface Restore {
  /** The backup's volid. */
  archive: string;
  /** Where the guest's volumes go. */
  storage: string;
  /** The storage of those that go elsewhere, by their paths in the guest. */
  places?: Record<string, string> | undefined;
  marker: string;
  /** `archived` keeps static addresses, which clash if the original still runs. The MACs are new either way. */
  network: "archived" | "unplugged";
  /** Leaves out the volumes that were not backed up. Otherwise they come back empty, on `storage`. */
  omitBulk?: boolean | undefined;
  hostname?: string | undefined;
  cores?: number | undefined;
  memoryMiB?: number | undefined;
  pool?: string | undefined;
}

export interface Restored extends MarkedGuest {
  /** The archive's mount points that the guest lacks: bind mounts and devices, and bulk volumes if so asked. */
  omitted: Volume[];
  warnings: string[];
}

/** The guest is left stopped, unprotected, and not set to start at boot. */
export async function restoreGuest(client: Client, restore: Restore, work: TaskWork): Promise<Restored> {
  const { marker, storage } = restore;
  const { signal } = work;
  const volumes = volumesOf(await archivedConfig(client, restore.archive, signal));
  const omitted = volumes.filter((volume) => !volume.storage || (restore.omitBulk && !volume.isBackedUp));
  const params: Params = {
    ostemplate: restore.archive,
    restore: true,
    unique: true,
    onboot: false,
    protection: false,
    storage,
    hostname: restore.hostname,
    cores: restore.cores,
    memory: restore.memoryMiB,
    pool: restore.pool,
    // Once any volume is named, only those that are named exist.
    ...(omitted.length > 0 || Object.keys(restore.places ?? {}).length > 0
      ? allocations(
          volumes.filter((volume) => !omitted.includes(volume)),
          restore,
        )
      : {}),
  };
  let saved = readNote(work.note);
  const save = (note: NotedTask): void | Promise<void> => {
    saved = note;
    return work.note.save(note);
  };
  for (let race = 0; race < MOST_RACES; race++) {
    const vmid = saved ? Number(saved.intent.subject) : await client.get("/cluster/nextid", numeric, {}, signal);
    const guest = { vmid, marker };
    const result = await runTask(
      client,
      {
        method: "POST",
        path: path`/nodes/${client.node}/lxc`,
        params: { ...params, vmid, description: markerLine(guest) },
        types: ["vzrestore"],
        subject: vmid,
        timeoutMs: 24 * HOUR_MS,
        contested: true,
      },
      { ...work, note: { saved, save } },
    ).catch(tolerating("id_taken"));
    if (result && (await throughOutage(client, () => ownerOf(client, guest, signal), signal)) === "us") {
      // `unique` overrides any interface that is sent with the restore.
      if (restore.network === "unplugged") await changeNetworks(client, vmid, { link_down: true }, signal);
      return { ...guest, omitted, warnings: result.warnings };
    }
    // Only a task that we had to look for can turn out to be the winner's.
    if (result && saved?.upid) {
      throw new HostlerError(
        "conflict",
        `guest ${vmid} was restored, but is gone or lacks our marker; look at it in Proxmox`,
      );
    }
    saved = undefined;
  }
  throw new HostlerError("capacity_unavailable", `others took ${MOST_RACES} guest ids in a row from us; try again`);
}

/** Ends the restore in `work.note`, and gives the guest that it made, if any, for the caller to destroy. */
export async function abandonRestore(client: Client, marker: string, work: TaskWork): Promise<MarkedGuest | undefined> {
  const saved = readNote(work.note);
  if (!saved) return undefined;
  await abandonTask(client, work);
  const guest = { vmid: Number(saved.intent.subject), marker };
  return (await ownerOf(client, guest, work.signal)) === "us" ? guest : undefined;
}

/** The configuration in a backup, without its description, snapshots and raw `lxc.*` lines. */
export async function archivedConfig(client: Client, archive: string, signal?: AbortSignal): Promise<Config> {
  const file = await client.get(
    path`/nodes/${client.node}/vzdump/extractconfig`,
    z.string(),
    { volume: archive },
    signal,
  );
  const [current = ""] = file.split(/^\[/m);
  return Object.fromEntries(
    [...current.matchAll(/^([a-z][\w-]*):[ \t]*(.*\S)/gm)].map(([, key, value]) => [key, value]),
  );
}

function allocations(volumes: Volume[], { storage, places, archive }: Restore): Params {
  if (volumes[0]?.key !== "rootfs") {
    throw new HostlerError(
      "unsupported",
      `the root filesystem of ${archive} is no volume; restore it as root with pct`,
    );
  }
  return Object.fromEntries(
    volumes.map(({ key, path, bytes, properties }) => [key, newVolume(places?.[path] ?? storage, bytes, properties)]),
  );
}
