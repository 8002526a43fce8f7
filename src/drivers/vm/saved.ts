// Saved VMs, as assets. The disk is one of its own, so that a descendant keeps its ancestors' disks but not their memory.
import { chmodSync, copyFileSync } from "node:fs";
import { join } from "node:path";
import { GuestChannel } from "../../channel/channel.js";
import { Guest } from "../../channel/guest.js";
import { RecordFile } from "../../linux/durable.js";
import { blameFullDisk } from "../../linux/full-disk.js";
import { runTool } from "../../linux/tool.js";
import { type AssetLinks, type Assets, derivedId, uniqueId } from "../../storage/assets.js";
import { HostlerError, hasCode } from "../../wire/errors.js";
import { limits } from "../../wire/limits.js";
import { type Disks, diskAssets, FILES, type Hardware, hardwareAssets } from "./hardware.js";
import { lendToQemu, Qemu } from "./qemu.js";
import { createMemoryFile, NO_ROOM_FOR_MEMORY, type VmTools } from "./saving.js";
import { connectSerial } from "./serial.js";
import type { Vm } from "./vm.js";

const FORMAT = 1;
const LINKS_REHEARSED = 4;

export type SavedVm = { memory: true; hardware: Hardware } | { memory: false; hardware: Disks };

function recordIn(directory: string): RecordFile<SavedVm> {
  return new RecordFile(join(directory, "vm.json"), FORMAT);
}

export function readSaved(assets: Assets, id: string): SavedVm {
  const saved = recordIn(assets.path(id)).read();
  if (saved) return saved;
  throw new HostlerError("template_not_found", `the template's data (${assets.path(id)}) is gone; delete the template`);
}

function copySparse(source: string, target: string, signal: AbortSignal): Promise<string> {
  const argv = ["cp", "--reflink=auto", "--sparse=always", "--", source, target];
  return runTool(argv, { purpose: "copy a VM's files", timeoutMs: 3_600_000, signal });
}

async function keepOverlay(
  assets: Assets,
  overlay: string,
  hardware: Hardware,
  signal: AbortSignal,
): Promise<Hardware> {
  const id = await assets.ensure(uniqueId("overlay"), {}, async (directory) => {
    await copySparse(overlay, join(directory, FILES.overlay), signal);
    chmodSync(join(directory, FILES.overlay), 0o644);
  });
  return { ...hardware, overlays: [...hardware.overlays, id] };
}

export function keepDisks(assets: Assets, hardware: Disks): Promise<string> {
  return assets.ensure(uniqueId("vm"), { needs: diskAssets(hardware) }, async (directory) =>
    recordIn(directory).write({ hardware, memory: false }),
  );
}

/** Saves a VM that is running, paused or stopped, and leaves it as it was. Returns the new assets, the main one first. */
export async function captureVm(
  assets: Assets,
  vm: Vm,
  memory: boolean,
  signal: AbortSignal,
): Promise<[string, string]> {
  if (vm.record.hardware.overlays.length >= limits.imageLayers) {
    throw new HostlerError(
      "limit_exceeded",
      `this VM is ${limits.imageLayers} snapshots deep, which is the limit; start from an image`,
    );
  }
  return vm.whileStill(async () => {
    const hardware = await keepOverlay(assets, vm.overlay, vm.record.hardware, signal);
    const needs = memory ? hardwareAssets(hardware) : diskAssets(hardware);
    const id = await assets.ensure(uniqueId("vm"), { needs }, async (directory) => {
      const { pauseFolder } = vm;
      if (memory && pauseFolder) {
        for (const file of [FILES.memory, FILES.devices])
          await copySparse(join(pauseFolder, file), join(directory, file), signal);
        lendToQemu(join(directory, FILES.memory));
      } else if (memory) await vm.saveMemoryTo(directory, signal);
      recordIn(directory).write({ hardware, memory } as SavedVm);
    });
    return [id, hardware.overlays.at(-1) ?? ""];
  });
}

/** The state of `hardware` just after its boot, which is made once and then cloned. It lasts as long as `sources`. */
export function ensureBooted(
  { assets, withCgroup }: VmTools,
  hardware: Hardware,
  { sources, qemuVersion, onBoot }: { sources: string[]; qemuVersion: string; onBoot(): void },
  signal: AbortSignal,
): Promise<string> {
  const links: AssetLinks = { cacheOf: [...sources, hardware.runtime.id], needs: hardwareAssets(hardware) };
  return assets.ensure(
    derivedId("booted", hardware, qemuVersion),
    links,
    (target) =>
      assets.withScratch(async (directory) => {
        onBoot();
        const overlay = join(directory, FILES.overlay);
        copyFileSync(assets.path(hardware.blankDisk, FILES.overlay), overlay);
        lendToQemu(overlay);
        const memory = { path: createMemoryFile(target, hardware), shared: true };
        await withCgroup(hardware, async (cgroup) => {
          const qemu = Qemu.launch({ hardware, assets, directory, overlay, memory, incoming: false, mortal: true });
          try {
            await qemu.join(cgroup);
            await bootAndWarm(qemu, directory, signal);
            await qemu.stop();
            await qemu.saveDevices(join(target, FILES.devices), signal);
          } catch (cause) {
            throw blameFullDisk(target, cause, NO_ROOM_FOR_MEMORY);
          } finally {
            await qemu.kill();
          }
        });
        const booted = await keepOverlay(assets, overlay, hardware, signal);
        links.needs = hardwareAssets(booted);
        recordIn(target).write({ hardware: booted, memory: true });
      }),
    signal,
  );
}

async function bootAndWarm(qemu: Qemu, directory: string, signal: AbortSignal): Promise<void> {
  await qemu.start();
  const link = await connectSerial(directory, qemu, signal).catch((cause: unknown) => {
    if (!hasCode(cause, "sandbox_not_running", "sandbox_unresponsive")) throw cause;
    const advice = "give it more memory, or check that the kernel has virtio-mmio, erofs, ext4 and overlayfs";
    throw new HostlerError("invalid_request", `the VM did not boot (${cause.message}); ${advice}`, { cause });
  });
  // Every restore begins with a new link, so that is rehearsed as well.
  for (let round = 0; round < LINKS_REHEARSED; round++) {
    const guest = new Guest(
      await GuestChannel.open(round === 0 ? link : await connectSerial(directory, qemu, signal), signal),
    );
    try {
      guest.thaw();
      await guest.rehearse({ confined: true, rounds: 4 }, signal);
      if (round === LINKS_REHEARSED - 1) await guest.flush(signal);
    } finally {
      guest.channel.close(new HostlerError("cancelled", "the template is ready"));
    }
  }
}
