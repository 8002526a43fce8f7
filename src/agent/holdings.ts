// Where an instance keeps data, from its `root` and its `volumes`.
import { relative, resolve } from "node:path";
import type { Holding } from "../core/instances/spec.js";
import type { MountRequest } from "../core/spec.js";
import { isWithin } from "../wire/paths.js";
import type { VolumeTable } from "./backup-table.js";
import type { Complain } from "./config-fields.js";

/** In a guest, a source without a slash is a volume's name. On the host each is a folder, which starts at the root. */
export function holdingsOf(
  volumes: VolumeTable[],
  { root, folder, inGuest }: { root: string; folder: string; inGuest: boolean },
  complain: Complain,
): { holdings: Holding[]; mounts: MountRequest[] } {
  const holdings: Holding[] = root ? [{ name: "root", source: root, storage: "" }] : [];
  const mounts: MountRequest[] = [];
  for (const { target, read_only: readOnly, storage = "", size: sizeMb, backup: bulk, ...volume } of volumes) {
    const isNamed = inGuest && !volume.source.includes("/");
    const source = isNamed ? volume.source : resolve(inGuest ? folder : root, volume.source);
    if (isNamed && !/^[A-Za-z0-9][\w.-]{0,62}$/.test(source))
      complain("volumes", 'has a name that is not up to 63 letters, digits, "_", "." and "-"');
    if (inGuest !== (target !== undefined))
      complain(
        "volumes",
        inGuest ? "needs a target for each" : 'mounts nothing for a server on the host; write { source = "FOLDER" }',
      );
    if (!isNamed && (storage || sizeMb))
      complain("volumes", "can give storage and size only to a named volume; a folder is where its path says");
    if (target) mounts.push({ source, target, readOnly });
    const name = target ?? (isWithin(source, root) ? `./${relative(root, source)}` : source);
    if (holdings.some((other) => other.name === name || other.source === source))
      complain("volumes", "names one place twice");
    // What it can only read of the host is not its data.
    if (isNamed || !readOnly) holdings.push({ name, source, storage, sizeMb, bulk });
  }
  return { holdings, mounts };
}
