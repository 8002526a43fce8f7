// A VM's writable disk as one file that needs no other, for a backup.
import { statSync } from "node:fs";
import { join } from "node:path";
import { convertDisk } from "../../linux/disk-image.js";
import { type Assets, uniqueId } from "../../storage/assets.js";
import { createOverlay } from "./disks.js";
import { FILES } from "./hardware.js";
import { keepDisks } from "./saved.js";
import type { Vm } from "./vm.js";

export function exportDisk(assets: Assets, vm: Vm, directory: string, signal: AbortSignal): Promise<void> {
  const { overlays, blankDisk } = vm.record.hardware;
  const file = (filename: string): object => ({ driver: "file", filename });
  const chain = [...overlays.map((id) => assets.path(id, FILES.overlay)), vm.overlay].reduce(
    (backing, path): object => ({ driver: "qcow2", file: file(path), backing }),
    { driver: "raw", file: file(assets.path(blankDisk, FILES.blankDisk)) },
  );
  return vm.whileStill(() => convertDisk(chain, "qcow2", join(directory, FILES.overlay), signal));
}

/** It takes the place of the empty filesystem, so that no number of restores makes the chain longer. */
export async function importDisk(
  assets: Assets,
  directory: string,
  rootDisk: string,
  signal: AbortSignal,
): Promise<string> {
  const source = { driver: "qcow2", file: { driver: "file", filename: join(directory, FILES.overlay) }, backing: null };
  const blankDisk = await assets.ensure(uniqueId("blank"), {}, async (cwd) => {
    const disk = join(cwd, FILES.blankDisk);
    await convertDisk(source, "raw", disk, signal);
    await createOverlay(cwd, statSync(disk).size, signal);
  });
  return keepDisks(assets, { rootDisk, blankDisk, overlays: [] });
}
