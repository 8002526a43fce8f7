// Restores only ever to a fresh id. A forced restore deletes the guest's volumes before it knows that the archive is good.
import * as z from "zod";
import { HostlerError } from "../../../wire/errors.js";
import { type Client, type Params, path } from "./client.js";
import { type Config, changeNetworks } from "./config.js";
import { tolerating } from "./failures.js";
import { type MarkedGuest, markerLine, ownerOf } from "./marker.js";
import { throughOutage } from "./patience.js";
import { numeric } from "./shapes.js";
import type { NotedTask } from "./task-note.js";
import { HOUR_MS, runTask, type TaskWork } from "./tasks.js";
import { newVolume, volumesOf } from "./volumes.js";

const MOST_RACES = 20;

export interface Restore {
  /** The backup's volid. */
  archive: string;
  /** What `archivedConfig` gives for it. */
  config: Config;
  /** Where the guest's volumes go. */
  storage: string;
  /** The storage of those that go elsewhere, by their paths in the guest. */
  places?: Record<string, string> | undefined;
  marker: string;
  /** Goes above the marker, in place of the archive's description. */
  notes?: string | undefined;
  /** `archived` keeps static addresses, which clash if the original still runs. The MACs are new either way. */
  network: "archived" | "unplugged";
  hostname?: string | undefined;
}

export interface Restored extends MarkedGuest {
  warnings: string[];
}

/** The guest is left stopped, unprotected, and not set to start at boot. It has only the volumes that were backed up. */
export async function restoreGuest(client: Client, restore: Restore, work: TaskWork): Promise<Restored> {
  const { marker, storage } = restore;
  const { signal } = work;
  const params: Params = {
    ostemplate: restore.archive,
    restore: true,
    unique: true,
    onboot: false,
    protection: false,
    storage,
    hostname: restore.hostname,
    // Once any volume is named, only those that are named exist.
    ...allocations(restore),
  };
  for (let race = 0; race < MOST_RACES; race++) {
    const vmid = await client.get("/cluster/nextid", numeric, {}, signal);
    let isCertain = false;
    const save = (note: NotedTask): void => {
      isCertain = note.upid !== undefined;
      work.save(note);
    };
    const guest = { vmid, marker };
    const result = await runTask(
      client,
      {
        method: "POST",
        path: path`/nodes/${client.node}/lxc`,
        params: { ...params, vmid, description: `${restore.notes ?? ""}\n\n${markerLine(guest)}`.trimStart() },
        types: ["vzrestore"],
        subject: vmid,
        timeoutMs: 24 * HOUR_MS,
        contested: true,
      },
      { ...work, save },
    ).catch(tolerating("id_taken"));
    if (result && (await throughOutage(client, () => ownerOf(client, guest, signal), signal)) === "us") {
      // `unique` overrides any interface that is sent with the restore.
      if (restore.network === "unplugged") await changeNetworks(client, vmid, { link_down: true }, signal);
      return { ...guest, warnings: result.warnings };
    }
    // Only a task that we had to look for can turn out to be the winner's.
    if (result && isCertain) {
      throw new HostlerError(
        "conflict",
        `guest ${vmid} was restored, but is gone or lacks our marker; look at it in Proxmox`,
      );
    }
  }
  throw new HostlerError("capacity_unavailable", `others took ${MOST_RACES} guest ids in a row from us; try again`);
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

function allocations({ storage, places, archive, config }: Restore): Params {
  const volumes = volumesOf(config).filter(({ isBackedUp }) => isBackedUp);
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
