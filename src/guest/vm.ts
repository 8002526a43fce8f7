import { closeSync, openSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { checkpointExt4, EXT4_MOUNT_FLAGS } from "../linux/ext4-mount.js";
import { limitExt4Growth } from "../linux/ext4-state.js";
import { makeFoldersSync } from "../linux/folders.js";
import { addressGuest } from "../linux/guest-interface.js";
import { Interfaces } from "../linux/interfaces.js";
import { MountFlag, mount } from "../linux/mounts.js";
import { haltMachine, reseedKernel, setClock, setHostname, syncAllFilesystems } from "../linux/system.js";
import { until } from "../wire/deadline.js";
import { unless } from "../wire/errors.js";
import { GUEST_THREADS, VM_CGROUP, volumeSerial } from "../wire/guest-boot.js";
import { KiB } from "../wire/limits.js";
import type { GuestMachine } from "./machine.js";
import { listenOnSerial } from "./serial.js";

const TOLERATED_DRIFT_MS = 100;

export function vmMachine(): GuestMachine {
  const mounted = new Map<string, { writable: boolean }>();
  let frozen = false;
  let processLimit = 0;
  let dataDisk: string | undefined;

  const flush = async (): Promise<void> => {
    await syncAllFilesystems();
    // A volume's next user may have it read-only, and so be unable to replay a journal.
    for (const [target, { writable }] of mounted) {
      const fd = writable ? unless(["ENOENT"], () => openSync(target, "r")) : undefined;
      if (fd !== undefined)
        await checkpointExt4(fd)
          .catch(() => {})
          .finally(() => closeSync(fd));
    }
  };

  return {
    ownsSurroundings: true,
    leavesUnclaimed: false,
    listen: (accept) => void listenOnSerial(accept),
    configure: ({ identity, volumes, max_processes }) => {
      if (identity) {
        reseedKernel(identity.entropy);
        setHostname(identity.hostname);
      }
      if (max_processes && max_processes !== processLimit) control("pids.max", max_processes + GUEST_THREADS);
      processLimit = max_processes ?? processLimit;
      for (const [index, { target, read_only }] of volumes.entries()) {
        if (mounted.has(target)) continue;
        makeFoldersSync(target);
        const options = [...EXT4_MOUNT_FLAGS, read_only ? "noload" : "discard"].join(",");
        mount(diskWithSerial(volumeSerial(index)), target, "ext4", read_only ? MountFlag.readOnly : 0, options);
        mounted.set(target, { writable: !read_only });
      }
    },
    setAddress: (network) => {
      const interfaces = new Interfaces();
      try {
        addressGuest(interfaces, network ?? undefined);
      } finally {
        interfaces.close();
      }
    },
    syncClock: (unixNanos) => {
      if (Math.abs(Number(unixNanos / 1_000_000n) - Date.now()) > TOLERATED_DRIFT_MS) setClock(unixNanos);
    },
    flush,
    allowDisk: (bytes) => {
      if (bytes == null && dataDisk === undefined) return;
      dataDisk ??= basename(diskWithSerial("data"));
      // The host does not know of what is still in our cache.
      limitExt4Growth(dataDisk, "/", bytes == null ? Number.POSITIVE_INFINITY : Math.max(0, bytes - dirtyBytes()));
    },
    dropCaches: () => writeFileSync("/proc/sys/vm/drop_caches", "3"),
    // Commands are born into our own cgroup, so we step out of it for as long as it is frozen.
    freeze: async () => {
      frozen = true;
      writeFileSync(`${VM_CGROUP}/../cgroup.procs`, `${process.pid}`);
      control("cgroup.freeze", 1);
      const isFrozen = (): boolean => /^frozen 1$/m.test(readFileSync(`${VM_CGROUP}/cgroup.events`, "latin1"));
      // One that is deep in the kernel freezes before it runs another instruction of its own, which is all we need.
      await until({ ms: 2000, waitingFor: "processes to freeze" }, isFrozen).catch(() => {});
    },
    thaw: () => {
      if (!frozen) return;
      frozen = false;
      control("cgroup.freeze", 0);
      control("cgroup.procs", process.pid);
    },
    halt: async () => haltMachine(),
  };
}

function control(file: string, value: number): void {
  writeFileSync(`${VM_CGROUP}/${file}`, `${value}`);
}

function dirtyBytes(): number {
  return KiB * Number(/^Dirty:\s*(\d+)/m.exec(readFileSync("/proc/meminfo", "latin1"))?.[1] ?? 0);
}

function diskWithSerial(serial: string): string {
  const matches = (name: string): boolean =>
    name.startsWith("vd") && readFileSync(`/sys/block/${name}/serial`, "latin1") === serial;
  return `/dev/${readdirSync("/sys/block").find(matches)}`;
}
