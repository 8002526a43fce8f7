import type { Runtime } from "../../images/runtime.js";
import type { Cpu } from "./cpu.js";

export type Accelerator = "kvm" | "tcg";

/** All that must be the same for saved memory to run again. Every string but the first is an asset's id. */
export interface Hardware {
  accelerator: Accelerator;
  vcpus: number;
  memoryMb: number;
  kernel: Kernel;
  initramfs: string;
  runtime: Runtime;
  runtimeDisk: string;
  rootDisk: string;
  /** The empty filesystem at the bottom of the writable disk. */
  blankDisk: string;
  /** The overlays that snapshots have laid on it, from the bottom up. The machine's own goes on top. */
  overlays: string[];
  volumes: { bytes: number; readOnly: boolean }[];
  /** Whether it has a network device, which the VMs of the first release lack. */
  nic?: boolean;
  /** Whether it keeps time by the cycle counter under KVM too. Older VMs use kvmclock there. */
  tscClock?: boolean;
  /** Older VMs did not record theirs, and are taken to be on the same one. */
  cpu?: Cpu;
}

/** What every VM has that boots today. */
export const NEWEST_DEVICES = { nic: true, tscClock: true } as const;

export interface Kernel {
  id: string;
  version: string;
}

export type Disks = Pick<Hardware, "rootDisk" | "blankDisk" | "overlays">;

export function diskAssets({ rootDisk, blankDisk, overlays }: Disks): string[] {
  return [rootDisk, blankDisk, ...overlays];
}

export function hardwareAssets(hardware: Hardware): string[] {
  const { kernel, initramfs, runtime, runtimeDisk } = hardware;
  return [kernel.id, initramfs, runtime.id, runtimeDisk, ...diskAssets(hardware)];
}

/** The names of files in assets and in a machine's folder. */
export const FILES = {
  kernel: "vmlinuz",
  initramfs: "initramfs.cpio",
  /** Beside the initramfs: the start of the kernel. QEMU lays a restored VM out the same, and reads 14 MB less. */
  kernelHeader: "kernel-header",
  readOnlyDisk: "disk.erofs",
  blankDisk: "blank.ext4",
  /** In a blank disk's asset, an empty one to copy. */
  overlay: "disk.qcow2",
  memory: "memory",
  devices: "devices",
} as const;
