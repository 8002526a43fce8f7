// Saved VMs depend on the devices here and on their order. A change needs a new field in `Hardware` that selects it.
import type { Assets } from "../../storage/assets.js";
import { GUEST_MAC, volumeSerial } from "../../wire/guest-boot.js";
import { SERIAL_PORTS } from "../../wire/serial-sync.js";
import { hostTscKhz } from "./cpu.js";
import { FILES, type Hardware } from "./hardware.js";

/**
 * The code that the emulator has translated is private memory, and it would keep up to 1 GiB. A full cache is emptied,
 * which costs 300 ms, and a rehearsed guest has filled about half of this.
 */
const TRANSLATION_CACHE_MB = 64;
const KERNEL_ARGUMENTS = "console=ttyS0 quiet loglevel=1 panic=-1 reboot=t cryptomgr.notests random.trust_cpu=on";
/**
 * An emulated CPU has no speculation to defend against. The rest guards the kernel from a user who is its root anyway,
 * or keeps statistics, and is code that each clone would have to translate.
 */
const EMULATED_KERNEL_ARGUMENTS = [
  "mitigations=off",
  "init_on_alloc=0 hardened_usercopy=off randomize_kstack_offset=off lsm=capability audit=0",
  "psi=0 cgroup.memory=nokmem,nosocket transparent_hugepage=never numa=off nowatchdog",
].join(" ");

/**
 * It hangs on a hub, to which a tap can be added at any time. So its saved state is the same with and without a
 * network, at the price of the offloads that a tap of its own could offer.
 */
const NETWORK_DEVICE = [
  ...["-netdev", "hubport,id=inner,hubid=0"],
  ...["-device", `virtio-net-device,netdev=inner,mac=${GUEST_MAC},guest_announce=off`],
];

export interface Attachments {
  /** Set if it is to be handed a VM's state, in place of a boot. */
  incoming: unknown;
  /** Set if it is started only to see whether it can be. It then has no kernel. */
  trial?: boolean;
  /** Set for one that is no sandbox, and so had better fail than wait. */
  mortal?: boolean;
  /** Without it, memory is anonymous. A shared file takes the guest's writes; a private one only gives its start. */
  memory?: { path: string; shared: boolean } | undefined;
  /** Without it, every disk is a stand-in: the VM is only being handed its state, and never runs. */
  overlay?: string | undefined;
  /** One for each of the hardware's volumes. Where a path is missing, the disk is a stand-in. */
  volumes?: string[];
}

/** Hands QEMU a descriptor, and returns its number there. It can reach no path of ours. */
export interface Descriptors {
  file(path: string): number;
  listener(name: string): number;
  console: number;
}

export function qemuArguments(hardware: Hardware, attached: Attachments, assets: Assets, give: Descriptors): string[] {
  const { accelerator, vcpus, memoryMb } = hardware;
  const file = (path: string): string => `/proc/self/fd/${give.file(path)}`;
  const emulated = accelerator === "tcg";
  const { memory } = attached;
  const backend = memory
    ? `memory-backend-file,mem-path=${file(memory.path)},share=${memory.shared ? "on" : "off"}`
    : "memory-backend-ram";
  return [
    ...["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-S"],
    ...["-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"],
    ...["-machine", "microvm,memory-backend=ram,acpi=on,rtc=on,pcie=off,usb=off,dump-guest-core=off"],
    ...["-accel", emulated ? `tcg,tb-size=${TRANSLATION_CACHE_MB}` : "kvm", "-cpu", cpuOption(hardware)],
    ...["-smp", `${vcpus}`, "-m", `${memoryMb}M`, "-object", `${backend},id=ram,size=${memoryMb}M`],
    ...(attached.trial ? [] : bootArguments(hardware, attached, assets, file)),
    ...(attached.incoming ? ["-incoming", "defer"] : []),
    ...["-chardev", `socket,id=console,fd=${give.console}`, "-serial", "chardev:console"],
    ...["-chardev", `socket,id=qmp,fd=${give.listener("qmp")},server=on,wait=off`, "-mon", "qmp,mode=control"],
    ...["-device", "virtio-serial-device,max_ports=3"],
    ...Object.entries(SERIAL_PORTS).flatMap(([id, name]) => [
      ...["-chardev", `socket,id=${id},fd=${give.listener(id)},server=on,wait=off`],
      ...["-device", `virtserialport,chardev=${id},name=${name}`],
    ]),
    ...diskArguments(hardware, attached, assets, file),
    ...(hardware.nic ? NETWORK_DEVICE : []),
  ];
}

/**
 * kvmclock does not survive `saveMemory`. QEMU hands a loaded clock to KVM only when the VM starts, and the second QEMU,
 * which never starts, saves KVM's own clock instead: about zero (hw/i386/kvm/clock.c). The cycle counter is handed over
 * at the load, so it goes on from where it was.
 */
function cpuOption({ accelerator, tscClock }: Hardware): string {
  if (accelerator === "tcg") return "max,la57=off";
  return tscClock ? "host,kvmclock=off" : "host";
}

function bootArguments(
  { accelerator, tscClock, kernel, initramfs }: Hardware,
  { incoming }: Attachments,
  assets: Assets,
  file: (path: string) => string,
): string[] {
  const emulated = accelerator === "tcg";
  const words = [KERNEL_ARGUMENTS];
  if (emulated) words.push(EMULATED_KERNEL_ARGUMENTS);
  // Left to measure the counter's rate, a guest on a busy host fails to and hangs, or takes the counter for unsteady.
  if (emulated || tscClock) words.push(`tsc=reliable no_timer_check tsc_early_khz=${hostTscKhz()}`);
  const images = incoming
    ? ["-kernel", file(assets.path(initramfs, FILES.kernelHeader))]
    : ["-kernel", file(assets.path(kernel.id, FILES.kernel)), "-initrd", file(assets.path(initramfs, FILES.initramfs))];
  return [...images, "-append", words.join(" ")];
}

function diskArguments(
  hardware: Hardware,
  { overlay, volumes = [], mortal }: Attachments,
  assets: Assets,
  file: (path: string) => string,
): string[] {
  const args: string[] = [];
  const node = (name: string, readOnly: boolean, options: object): string => {
    args.push("-blockdev", JSON.stringify({ "node-name": name, "read-only": readOnly, discard: "unmap", ...options }));
    return name;
  };
  const source = (path: string | undefined, size?: number): object =>
    path && overlay
      ? { driver: "file", filename: file(path), locking: "off" }
      : { driver: "null-co", "read-zeroes": true, size };
  // A guest takes a failed write for a broken disk, and drops it. So a full host disk stops the VM instead: see `Stalls`.
  const onError = mortal ? "report" : "enospc";
  const device = (name: string): number =>
    args.push("-device", `virtio-blk-device,drive=${name},serial=${name},werror=${onError}`);

  device(node("image", true, source(assets.path(hardware.rootDisk, FILES.readOnlyDisk))));
  device(node("runtime", true, source(assets.path(hardware.runtimeDisk, FILES.readOnlyDisk))));
  if (overlay) {
    // The chain is spelled out here, so no file names another and a home can be moved.
    const backing = hardware.overlays.reduce(
      (below, id, index) =>
        node(`overlay${index}`, true, {
          driver: "qcow2",
          file: source(assets.path(id, FILES.overlay)),
          backing: below,
        }),
      node("blank", true, source(assets.path(hardware.blankDisk, FILES.blankDisk))),
    );
    device(node("data", false, { driver: "qcow2", file: { ...source(overlay), discard: "unmap" }, backing }));
  } else device(node("data", false, source(undefined)));
  for (const [index, { bytes, readOnly }] of hardware.volumes.entries()) {
    device(node(volumeSerial(index), readOnly, source(volumes[index], bytes)));
  }
  return args;
}
