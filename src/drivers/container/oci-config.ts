import { GUEST_ENVIRONMENT, guestCommand, type Runtime } from "../../images/runtime.js";
import type { Cgroup } from "../../linux/cgroup.js";
import type { IdMaps, IdRange } from "../../linux/user-namespace.js";
import { type GuestBoot, RUNTIME_MOUNT } from "../../wire/guest-boot.js";
import { seccompProfile } from "./seccomp.js";

const CGROUP_MOUNT = "/sys/fs/cgroup";

/** Enough to install packages and to switch users. The guest agent keeps SYS_ADMIN from every command. */
const CAPABILITIES =
  "CHOWN DAC_OVERRIDE FOWNER FSETID KILL NET_BIND_SERVICE SETFCAP SETGID SETPCAP SETUID SYS_CHROOT SYS_ADMIN"
    .split(" ")
    .map((name) => `CAP_${name}`);

export interface Bind {
  source: string;
  target: string;
  readOnly: boolean;
}

export interface ContainerSetting {
  root: string;
  binds: Bind[];
  runtime: Runtime;
  maps: IdMaps;
  cgroup: Cgroup;
  /** Set for a runtime that insists on making the cgroup itself. */
  cgroupsPath: string | undefined;
}

export function ociConfig({ root, binds, runtime, maps, cgroup, cgroupsPath }: ContainerSetting): object {
  const view = cgroupView(cgroup);
  const hasUsers = maps.gid.some(({ count }) => count > 1);
  return {
    ociVersion: "1.0.2",
    root: { path: root },
    hostname: "sandbox",
    process: {
      args: guestCommand(runtime, RUNTIME_MOUNT, view.boot),
      env: GUEST_ENVIRONMENT,
      cwd: "/",
      user: { uid: 0, gid: 0 },
      capabilities: { bounding: CAPABILITIES, effective: CAPABILITIES, permitted: CAPABILITIES },
    },
    mounts: [
      filesystem("proc", "/proc", "nosuid,nodev,noexec"),
      // Small, because what a tmpfs holds is memory that no kill can free.
      filesystem("tmpfs", "/dev", "nosuid,mode=755,size=1m,nr_inodes=1024"),
      filesystem("devpts", "/dev/pts", `nosuid,noexec,newinstance,ptmxmode=0666,mode=0620${hasUsers ? ",gid=5" : ""}`),
      filesystem("mqueue", "/dev/mqueue", "nosuid,nodev,noexec"),
      filesystem("sysfs", "/sys", "nosuid,nodev,noexec,ro"),
      ...view.mounts,
      ...binds.toSorted((a, b) => a.target.length - b.target.length).map(bindMount),
    ],
    linux: {
      namespaces: ["user", "pid", "mount", "ipc", "uts", "network"].map((type) => ({ type })),
      uidMappings: maps.uid.map(mapping),
      gidMappings: maps.gid.map(mapping),
      cgroupsPath,
      seccomp: seccompProfile,
      sysctl: {
        "net.ipv4.ip_unprivileged_port_start": "0",
        "net.ipv4.ping_group_range": hasUsers ? "0 65535" : "0 0",
      },
      maskedPaths: [
        ..."acpi interrupts kcore keys sched_debug scsi timer_list".split(" ").map((name) => `/proc/${name}`),
        "/sys/devices/virtual/powercap",
        "/sys/firmware",
      ],
      readonlyPaths: "bus fs irq sys sysrq-trigger".split(" ").map((name) => `/proc/${name}`),
    },
  };
}

/** Shows a sandbox its own limits, read-only. Language runtimes size themselves by them; the guest agent reports them. */
function cgroupView(cgroup: Cgroup): { mounts: object[]; boot: GuestBoot } {
  const { version, controllers } = cgroup.paths;
  const inside = (controller: string): string => (version === 2 ? CGROUP_MOUNT : `${CGROUP_MOUNT}/${controller}`);
  const views = new Map(Object.entries(controllers).map(([controller, source]) => [inside(controller), source]));
  const mounts = [...views].map(([target, source]) => bindMount({ source, target, readOnly: true }));
  if (version === 1) mounts.unshift(filesystem("tmpfs", CGROUP_MOUNT, "nosuid,nodev,mode=755,size=4k,nr_inodes=16"));
  const boot: GuestBoot = {
    machine: "container",
    memoryEvents: cgroup.has("memory") ? `${inside("memory")}/${cgroup.memoryEventsFile}` : undefined,
    processLimits: cgroup.has("pids") ? inside("pids") : undefined,
  };
  return { mounts, boot };
}

function filesystem(type: string, destination: string, options: string): object {
  return { type, source: type, destination, options: options.split(",") };
}

function bindMount({ source, target, readOnly }: Bind): object {
  // Going read-only is a remount, which in a user namespace fails if it would drop a flag that the source has.
  const kept = ["nosuid", "nodev", ...(target.startsWith(CGROUP_MOUNT) ? ["noexec"] : [])];
  return { type: "bind", source, destination: target, options: readOnly ? ["rbind", "ro", ...kept] : ["rbind"] };
}

function mapping({ inside, outside, count }: IdRange): object {
  return { containerID: inside, hostID: outside, size: count };
}
