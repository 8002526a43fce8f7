import { cp, mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { placeBusybox } from "../../images/built-in.js";
import { fileStamp, GUEST_ENVIRONMENT, guestCommand, type Runtime } from "../../images/runtime.js";
import { locate, runTool } from "../../linux/tool.js";
import { type Assets, derivedId } from "../../storage/assets.js";
import { HostlerError } from "../../wire/errors.js";
import { RUNTIME_MOUNT, VM_CGROUP } from "../../wire/guest-boot.js";
import { FILES, type Kernel } from "./hardware.js";

const HEADER_BYTES = 65_536;
/** What packing the initramfs and running its script take. A distribution chooses what its busybox has. */
const APPLETS = ["sh", "cpio", "insmod", "ip", "ln", "mkdir", "mount", "switch_root"];

export async function requireApplets(busybox: string): Promise<void> {
  const present = (await runTool([busybox, "--list"], { purpose: "list busybox's commands" })).split("\n");
  const missing = APPLETS.filter((name) => !present.includes(name));
  if (missing.length === 0) return;
  const message = `${busybox} was built without ${missing.join(", ")}, which VMs need; put a full busybox first in PATH`;
  throw new HostlerError("unsupported", message);
}

/** Puts the image, a writable disk and the runtime together as the root, and hands it to the guest agent. */
function initScript(runtime: Runtime): string {
  const command = guestCommand(runtime, RUNTIME_MOUNT, {
    machine: "vm",
    memoryEvents: "/proc/vmstat",
    processLimits: VM_CGROUP,
  });
  return `#!/bin/sh
set -e
# The console is quiet, so the kernel's reasons for a failure would go unseen.
trap 'dmesg -r | grep "^<[0-3]>" | tail -n 2' EXIT
mkdir -p /proc /sys /dev /image /disk /new
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
for module in /modules/*.ko; do [ ! -e "$module" ] || insmod "$module" || true; done
for device in /sys/block/vd*; do
  read -r serial < "$device/serial" || true
  ln -s "/dev/\${device##*/}" "/$serial.device"
done

mount -t erofs -o ro /image.device /image
mount -t ext4 -o noatime,lazytime,noinit_itable,discard /data.device /disk
mkdir -p /disk/upper /disk/work
mount -t overlay -o lowerdir=/image,upperdir=/disk/upper,workdir=/disk/work overlay /new
cd /new
mkdir -p proc sys dev .${RUNTIME_MOUNT} /dev/pts /dev/shm /dev/mqueue
mount -t erofs -o ro /runtime.device .${RUNTIME_MOUNT}
mount -t devpts -o gid=5,mode=620,ptmxmode=666 devpts /dev/pts
mount -t tmpfs -o nosuid,nodev,size=25% shm /dev/shm
mount -t mqueue mqueue /dev/mqueue || true
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
ln -s /proc/self/fd/1 /dev/stdout
ln -s /proc/self/fd/2 /dev/stderr

mount -t cgroup2 -o favordynmods cgroup2 /sys/fs/cgroup 2>/dev/null || mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo +pids > /sys/fs/cgroup/cgroup.subtree_control
mkdir ${VM_CGROUP}
echo 1 > ${VM_CGROUP}/cgroup.procs
ip link set lo up
echo 0 > /proc/sys/net/ipv4/ip_unprivileged_port_start
echo 0 65535 > /proc/sys/net/ipv4/ping_group_range
ulimit -n 65536

for folder in dev sys proc; do mount --move "/$folder" "$folder"; done
export ${GUEST_ENVIRONMENT.join(" ")}
exec switch_root /new ${command.map((word) => `'${word}'`).join(" ")}
`;
}

export function ensureInitramfs(
  assets: Assets,
  kernel: Kernel,
  runtime: Runtime,
  signal: AbortSignal,
): Promise<string> {
  const busybox = locate("busybox", "VMs");
  const script = initScript(runtime);
  return assets.ensure(
    derivedId("initramfs", kernel.id, fileStamp(busybox), script),
    { cacheOf: [kernel.id] },
    (directory) =>
      assets.withScratch(async (root) => {
        await requireApplets(busybox);
        await placeBusybox(busybox, root);
        await cp(assets.path(kernel.id, "modules"), join(root, "modules"), { recursive: true });
        await mkdir(join(root, "dev"));
        await writeFile(
          join(directory, FILES.kernelHeader),
          (await readFile(assets.path(kernel.id, FILES.kernel))).subarray(0, HEADER_BYTES),
        );
        await writeFile(join(root, "init"), script, { mode: 0o755 });
        const pack = 'find . | "$1" cpio -o -H newc -R 0:0 > "$2"';
        await runTool(["sh", "-c", pack, "sh", busybox, join(directory, FILES.initramfs)], {
          purpose: "pack the initramfs",
          cwd: root,
          signal,
        });
      }),
  );
}
