// The command that cuts a run off from the host. Its mounts are in namespaces of its own, and go when it does.
import { chmodSync, chownSync, existsSync, mkdirSync, readdirSync, readlinkSync, statSync, symlinkSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { makeFoldersSync } from "../../linux/folders.js";
import { requireTools } from "../../linux/packages.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import { locate, runTool } from "../../linux/tool.js";
import { isPrivileged } from "../../linux/user-namespace.js";
import { unless } from "../../wire/errors.js";
import type { Cover } from "./sealed-covers.js";

/** Where the keeper finds its runtime, as the agent's home is hidden. */
export const SEALED_RUNTIME = "/run/.hostler";

const PURPOSE = "restore tests of processes";
/** With these, root would reach past its namespaces. */
const WITHHELD = ["SYS_ADMIN", "SYS_MODULE", "SYS_RAWIO", "SYS_TIME", "MKNOD"];

/**
 * Nothing forks before the line that says that we are on record and in our cgroup. bubblewrap makes overlays only from
 * version 0.11 on. The relative names keep commas and colons in paths out of the options.
 */
const MOUNT_OVERLAYS = `read -r _ || exit
layers=$1 mount=$2 options=$3; shift 3
for lower in "$layers"/*/lower; do
  cd "\${lower%/lower}" 2>/dev/null || continue
  "$mount" -n -t overlay -o "lowerdir=lower,upperdir=upper,workdir=work$options" overlay merged 2>/dev/null || rmdir merged
done
cd / && exec "$@"`;

/** Makes `layers`, and returns what goes before the keeper's command. As PID 1, it is safe from a `killall node`. */
export function sealCommand(covers: Cover[], layers: string, runtimeRoot: string): string[] {
  requireTools(PURPOSE, ["unshare", "mount", "bwrap"]);
  mkdirSync(layers, { mode: 0o700 });
  const privileged = isPrivileged();
  // An ordinary user is root for the overlays, and then itself again.
  const identity = privileged
    ? WITHHELD.flatMap((name) => ["--cap-drop", `CAP_${name}`])
    : ["--unshare-user", "--uid", `${process.getuid?.()}`, "--gid", `${process.getgid?.()}`, "--cap-drop", "ALL"];
  const argv = [
    ...["sh", "-c", MOUNT_OVERLAYS, "sh", layers, locate("mount", PURPOSE), privileged ? "" : ",userxattr"],
    ...[locate("bwrap", PURPOSE), "--unshare-net", "--unshare-pid", "--unshare-ipc", "--unshare-uts", "--as-pid-1"],
    ...identity,
    ...["--proc", "/proc", "--dev", "/dev", "--perms", "1777", "--tmpfs", "/dev/shm"],
    ...covers.flatMap((cover, index) => mountsFor(cover, join(layers, `${index}`))),
    ...["--ro-bind", runtimeRoot, SEALED_RUNTIME, "--"],
  ];
  return withPrivateMounts(argv, { asMappedRoot: !privileged });
}

/** The kernel leaves folders in there that even their owner may not enter, and so may the server. */
export async function removeLayers(layers: string): Promise<void> {
  if (!existsSync(layers)) return;
  if (!isPrivileged()) await runTool(["chmod", "-R", "u+rwX", "--", layers], { purpose: `remove ${layers}` });
  await rm(layers, { recursive: true, force: true });
}

function mountsFor(cover: Cover, layer: string): string[] {
  const { path } = cover;
  if (cover.is === "copy") return ["--bind", cover.copy, path];
  if (cover.is === "blocked") return ["--ro-bind", "/dev/null", path];
  const below = { empty: emptied, listed, readOnly: () => ["--ro-bind", path, path] }[cover.is](path, layer);
  return cover.overlaid ? [...below, "--bind-try", prepareOverlay(path, layer), path] : below;
}

function emptied(folder: string, layer: string): string[] {
  const empty = join(layer, "empty");
  makeFoldersSync(empty);
  chmodSync(empty, 0o1777);
  return ["--bind", empty, folder];
}

function listed(folder: string): string[] {
  const entries = (unless(["EACCES"], () => readdirSync(folder, { withFileTypes: true })) ?? []).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isSymbolicLink()) return ["--symlink", readlinkSync(path), path];
    const isShown = (entry.isDirectory() || entry.isFile()) && path !== "/proc" && path !== "/dev";
    return isShown ? ["--ro-bind-try", path, path] : [];
  });
  // bubblewrap's root is an empty tmpfs already.
  return folder === "/" ? entries : ["--tmpfs", folder, ...entries];
}

/** Returns where it will be mounted. */
function prepareOverlay(folder: string, layer: string): string {
  for (const name of ["upper", "work", "merged"]) makeFoldersSync(join(layer, name));
  symlinkSync(folder, join(layer, "lower"));
  // An overlay's top folder has the owner and mode of its upper one.
  const { uid, gid, mode } = statSync(folder);
  if (isPrivileged()) chownSync(join(layer, "upper"), uid, gid);
  chmodSync(join(layer, "upper"), (mode & 0o7777) | 0o700);
  return join(layer, "merged");
}
