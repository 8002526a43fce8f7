/** Where the guest agent's runtime is mounted, read-only, in every guest. */
export const RUNTIME_MOUNT = "/.hostler";

/** The PATH of a guest whose image names none. */
export const DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/** The listening socket that a container's guest agent inherits. */
export const LISTENER_FD = 3;

/** What a driver tells the guest agent at its start, as JSON in one argument. It holds no secrets. */
export interface GuestBoot {
  /** A VM's guest agent owns the kernel: it sets the clock, mounts disks and halts the machine. A keeper is on the host. */
  machine: "container" | "vm" | "keeper";
  /** A file with an `oom_kill N` line, where memory is limited. */
  memoryEvents?: string;
  /** The cgroup directory that limits processes, where one does. */
  processLimits?: string;
}

/** The guest agent's own threads, which the user's process limit should not have to cover. */
export const GUEST_THREADS = 6;

/** Inside a VM, the cgroup of the guest agent and all that it starts. */
export const VM_CGROUP = "/sys/fs/cgroup/sandbox";

/** How a VM tells its volumes' disks apart. */
export function volumeSerial(index: number): string {
  return `volume${index}`;
}

export const DEFAULT_PROCESSES = 1024;

export const GUEST_INTERFACE = "eth0";
/** Both ends of every guest's link have this hardware address, so a clone needs no new one. */
export const GUEST_MAC = "02:68:6f:73:74:01";

/** In memory in every guest. It holds the secrets, and the socket for requests to the host. */
export const GUEST_MEMORY_FOLDER = "/dev/hostler";

/** How many of one guest's requests the host works on at once. */
export const MOST_HOST_REQUESTS = 32;
