// A stage is the private mount namespace in which the OCI runtime starts, with the container's root mounted in it.
// Overlay options name only short relative or fixed paths, whatever the length or the characters of the real ones.
import type { ChildProcess } from "node:child_process";
import { closeSync, existsSync, fstatSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { attachTree, cloneTree, inPrivateMounts, MountFlag, mapOwners, mount } from "../../linux/mounts.js";
import { linkLayers } from "../../linux/overlay-layers.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import type { IdMaps, UserNamespace } from "../../linux/user-namespace.js";
import { HostlerError, messageOf, unless } from "../../wire/errors.js";
import type { Disk } from "./disk.js";
import type { Bind } from "./oci-config.js";

/** crun refuses to run where cgroup v1 and v2 are both mounted, so the unused one is covered up. */
const HYBRID_CGROUP = "/sys/fs/cgroup/unified";
/** Covered by the stage's own tmpfs. Every machine has it, everybody may enter it, and no program lives in it. */
const STAGE = "/dev/shm";

export interface StageOrder {
  /** The machine's directory. */
  directory: string;
  /** Shared by all containers, since crun caches compiled seccomp filters there. */
  runtimeState: string;
  layers: string[];
  disk: Disk;
  /** `hostOwned` files carry the host's ids, and should read the same inside. */
  binds: (Bind & { hostOwned: boolean })[];
}

/** The order's paths and ids, as the OCI runtime will see them. */
export interface StageView {
  bundle: string;
  runtimeState: string;
  root: string;
  binds: Bind[];
  maps: IdMaps;
}

/** Writes the bundle for a view, and returns the runtime's command. */
export type Compose = (view: StageView) => string[];
export type Spawn = (argv: string[], cwd: string) => ChildProcess;
export type Stage = (
  order: StageOrder,
  compose: Compose,
  spawn: Spawn,
  warn: (text: string) => void,
) => Promise<ChildProcess>;

function overlayOptions(lower: string, disk: string): string {
  // userxattr lets a layer be read and copied without privilege.
  return `lowerdir=${lower},upperdir=${disk}/upper,workdir=${disk}/work,userxattr`;
}

/** For root. Everything is gathered in one place, since the container's own root user may not reach its real place. */
export function privilegedStage(ids: UserNamespace): Stage {
  return async ({ directory, runtimeState, layers, disk, binds }, compose, spawn, warn) => {
    const userNamespace = binds.some(({ hostOwned }) => hostOwned) ? await ids.descriptor() : undefined;
    const trees = new Map<string, number>();
    const gather = (source: string, readOnly: boolean): string => {
      const place = `${STAGE}/${trees.size}`;
      trees.set(place, cloneTree(source, readOnly));
      return place;
    };
    try {
      const view: StageView = {
        bundle: gather(directory, false),
        runtimeState: gather(runtimeState, false),
        root: `${STAGE}/root`,
        maps: ids.maps,
        binds: binds.map(({ source, target, readOnly, hostOwned }) => {
          const place = gather(source, readOnly);
          const mapped = (): boolean => {
            if (userNamespace !== undefined && hostOwned) mapOwners(trees.get(place) ?? -1, userNamespace);
            return true;
          };
          if (!unless(["EINVAL", "EPERM", "ENOSYS"], mapped)) {
            warn(`${source} is on a filesystem without id-mapped mounts, so inside it belongs to "nobody"`);
          }
          // A read-only clone is locked as such, and asking the runtime for it again would only risk a refusal.
          return { source: place, target, readOnly: false };
        }),
      };
      const lower = layers.map((layer) => gather(layer, true)).join(":");
      const diskPlace = disk.filesystem ? `${STAGE}/disk` : gather(disk.path, false);
      view.binds.push({ source: `${diskPlace}/shm`, target: "/dev/shm", readOnly: false });
      const argv = compose(view);

      return inPrivateMounts(() => {
        if (existsSync(HYBRID_CGROUP)) mount("tmpfs", HYBRID_CGROUP, "tmpfs");
        mount("tmpfs", STAGE, "tmpfs", 0, "mode=755");
        for (const [place, tree] of trees) attachAt(place, tree);
        if (disk.filesystem) {
          mkdirSync(diskPlace);
          mount(disk.filesystem.device, diskPlace, "ext4", MountFlag.noDevices);
        }
        mkdirSync(view.root);
        mountOverlay(view.root, overlayOptions(lower, diskPlace));
        return spawn(argv, view.bundle);
      });
    } finally {
      for (const tree of trees.values()) closeSync(tree);
    }
  };
}

function attachAt(place: string, tree: number): void {
  if (fstatSync(tree).isDirectory()) mkdirSync(place);
  else writeFileSync(place, "");
  attachTree(tree, place);
}

function mountOverlay(target: string, options: string): void {
  try {
    mount("overlay", target, "overlay", MountFlag.noDevices, options);
  } catch (cause) {
    const advice = "Hostler needs Linux 5.12 or later, and HOSTLER_HOME on a local filesystem";
    throw new HostlerError("unsupported", `could not mount an overlay (${messageOf(cause)}); ${advice}`, { cause });
  }
}

const ROOTLESS_SCRIPT = `set -e
(cd layers; mount -n -t overlay overlay -o "$1" ../root)
[ ! -d ${HYBRID_CGROUP} ] || mount -n -t tmpfs tmpfs ${HYBRID_CGROUP}
shift
exec "$@"`;

/** For other users, who may mount only inside a user namespace, which a process with threads cannot enter itself. */
export function rootlessStage(ids: UserNamespace): Stage {
  return async ({ directory, runtimeState, layers, disk, binds }, compose, spawn) => {
    makeFoldersSync(join(directory, "root"));
    const lower = linkLayers(join(directory, "layers"), layers);
    // The container's namespace is a child of ours, which has done the translating.
    const same = (ranges: IdMaps["uid"]): IdMaps["uid"] => ranges.map((range) => ({ ...range, outside: range.inside }));
    const runtime = compose({
      bundle: directory,
      runtimeState,
      root: join(directory, "root"),
      maps: { uid: same(ids.maps.uid), gid: same(ids.maps.gid) },
      binds: [...binds, { source: join(disk.path, "shm"), target: "/dev/shm", readOnly: false }],
    });
    const script = ["sh", "-c", ROOTLESS_SCRIPT, "sh", overlayOptions(lower, ".."), ...runtime];
    return spawn(await ids.command(withPrivateMounts(script)), directory);
  };
}
