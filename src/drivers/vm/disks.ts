// The disk images that VMs share. Each is made once from what it is derived from.
import { truncateSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import type { Image, Progress } from "../../core/image.js";
import { IMAGE_TIMEOUT_MS } from "../../images/compression.js";
import type { Runtime } from "../../images/runtime.js";
import { formatExt4 } from "../../linux/ext4.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import { runTool } from "../../linux/tool.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { type Assets, derivedId } from "../../storage/assets.js";
import { MiB } from "../../wire/limits.js";
import { FILES } from "./hardware.js";

/** mkfs.erofs wants a path that it can walk from the root, which a sandbox's ids may not do to the real one. */
const PACK_LAYERS = `set -e
mount -n --no-canonicalize --bind . /dev/shm
cd /dev/shm
case "$1" in
  *:*) mkdir "$2/merged"; mount -n -t overlay overlay -o "lowerdir=$1,userxattr" "$2/merged"; source="$2/merged" ;;
  *) source="$1" ;;
esac
exec mkfs.erofs --quiet "$2/${FILES.readOnlyDisk}" "$source"`;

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
    async (directory) => {
      progress(`preparing ${image.name} for VMs`);
      await ids.give(directory);
      const layers = image.layers.map((layer) => `${layer}/root`).join(":");
      const argv = await ids.command(withPrivateMounts(["sh", "-c", PACK_LAYERS, "sh", layers, basename(directory)]));
      await runTool(argv, {
        purpose: "make a disk of the image",
        cwd: assets.directory,
        timeoutMs: IMAGE_TIMEOUT_MS,
        signal,
      });
    },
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
      await runTool(["qemu-img", "create", "-q", "-f", "qcow2", FILES.overlay, `${diskMb}M`], {
        purpose: "make a VM's disk",
        cwd,
        signal,
      });
    },
    signal,
  );
}
