// The disk images that VMs share. Each is made once from what it is derived from.
import { mkdirSync, truncateSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import type { Image, Progress } from "../../core/image.js";
import { IMAGE_TIMEOUT_MS } from "../../images/compression.js";
import type { Runtime } from "../../images/runtime.js";
import { formatExt4 } from "../../linux/ext4.js";
import { linkLayers } from "../../linux/overlay-layers.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import { runTool } from "../../linux/tool.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { type Assets, derivedId } from "../../storage/assets.js";
import { MiB } from "../../wire/limits.js";
import { FILES } from "./hardware.js";

/** mkfs.erofs wants a path that it can walk from the root, which a sandbox's ids may not do to the real one. */
const PACK_LAYERS = `set -e
lower=$1 target=$2 scratch=$3 source=$4
mount -n --no-canonicalize --bind . /dev/shm
cd /dev/shm
case "$lower" in *:*)
  (cd "$scratch/layers"; mount -n -t overlay overlay -o "lowerdir=$lower,userxattr" ../merged)
  source="$scratch/merged"
esac
exec mkfs.erofs --quiet "$target/${FILES.readOnlyDisk}" "$source"`;

export function ensureRootDisk(
  assets: Assets,
  ids: UserNamespace,
  image: Image,
  progress: Progress,
  signal: AbortSignal,
): Promise<string> {
  return assets.ensure(
    derivedId("root", image.layers),
    { cacheOf: image.layers },
    (directory) =>
      assets.withScratch(async (scratch) => {
        progress(`preparing ${image.name} for VMs`);
        await ids.give(directory);
        const roots = image.layers.map((layer) => `${layer}/root`);
        const folder = join(scratch, "layers");
        const lower = linkLayers(
          folder,
          roots.map((root) => `../../${root}`),
        );
        mkdirSync(join(scratch, "merged"));
        for (const path of [scratch, folder]) await ids.give(path);
        const script = ["sh", "-c", PACK_LAYERS, "sh", lower, basename(directory), basename(scratch), roots[0] ?? ""];
        await runTool(await ids.command(withPrivateMounts(script)), {
          purpose: "make a disk of the image",
          cwd: assets.directory,
          timeoutMs: IMAGE_TIMEOUT_MS,
          signal,
        });
      }),
    signal,
  );
}

export function ensureRuntimeDisk(assets: Assets, { id }: Runtime, signal: AbortSignal): Promise<string> {
  return assets.ensure(
    derivedId("tools", id),
    { cacheOf: [id] },
    async (directory) => {
      const argv = [
        "mkfs.erofs",
        "--quiet",
        "--all-root",
        join(directory, FILES.readOnlyDisk),
        assets.path(id, "root"),
      ];
      await runTool(argv, { purpose: "make a disk of the guest agent", signal });
    },
    signal,
  );
}

/** An empty filesystem of `diskMb`, and an empty overlay of that size for each VM to copy. */
export function ensureBlankDisk(assets: Assets, diskMb: number, signal: AbortSignal): Promise<string> {
  return assets.ensure(
    derivedId("blank", diskMb),
    {},
    async (cwd) => {
      const blank = join(cwd, FILES.blankDisk);
      writeFileSync(blank, "");
      truncateSync(blank, diskMb * MiB);
      await formatExt4(blank, { journal: true });
      await createOverlay(cwd, diskMb * MiB, signal);
    },
    signal,
  );
}

/** Puts an empty overlay for a disk of that size in the folder `cwd`. */
export async function createOverlay(cwd: string, bytes: number, signal?: AbortSignal): Promise<void> {
  const argv = ["qemu-img", "create", "-q", "-f", "qcow2", FILES.overlay, `${bytes}`];
  await runTool(argv, { purpose: "make a VM's disk", cwd, signal });
}
