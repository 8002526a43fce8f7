// Gives a guest the size and the mount points that are declared. It takes nothing away, and leaves the rest as it is.
import type { ProxmoxLaunch } from "../../core/instances/spec.js";
import { formatBytes, MiB } from "../../wire/limits.js";
import { changeConfig, readConfig } from "./api/config.js";
import { addMountPoint, resizeVolume, type Volume, volumesOf } from "./api/volumes.js";
import type { Entries } from "./entries.js";
import { journalled, type TaskSlot } from "./journal.js";
import type { ProxmoxParts } from "./parts.js";

export interface Fitting {
  vmid: number;
  launch: ProxmoxLaunch;
  slot: TaskSlot;
  signal: AbortSignal;
}

/** Gives a remark for each volume that is larger than declared. */
export async function fit(parts: ProxmoxParts, entries: Entries, fitting: Fitting): Promise<string[]> {
  const { client, settings, leaving } = parts;
  const { vmid, launch, slot, signal } = fitting;
  const { cpus, memoryMb, diskMb } = launch.limits;
  const mounted = async (path: string): Promise<Volume | undefined> =>
    volumesOf((await readConfig(client, vmid, signal)).config).find((volume) => volume.path === path);
  await changeConfig(client, vmid, () => ({ cores: cpus, memory: memoryMb }), signal);

  const remarks: string[] = [];
  for (const { name: path, storage: named, sizeMb = 0, bulk } of launch.volumes) {
    const storage = named
      ? await entries.forVolume(named, signal)
      : ((await mounted(path))?.storage ?? settings.storage);
    await addMountPoint(client, vmid, { path, storage, bytes: sizeMb * MiB, backup: !bulk }, signal);
  }
  for (const { name: path, sizeMb } of [{ name: "/", sizeMb: diskMb }, ...launch.volumes]) {
    const volume = sizeMb && (await mounted(path));
    // A mount point that waits for the next start has no size yet.
    if (!volume || volume.bytes === 0) continue;
    const bytes = sizeMb * MiB;
    if (volume.bytes > bytes) remarks.push(`${path} stays at ${formatBytes(volume.bytes)}, as a volume can only grow`);
    if (volume.bytes < bytes)
      await journalled(slot, leaving, (work) => resizeVolume(client, vmid, volume.key, bytes, work));
  }
  return remarks;
}
