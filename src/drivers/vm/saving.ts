import { mkdirSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Cgroup } from "../../linux/cgroup.js";
import { blameFullDisk } from "../../linux/full-disk.js";
import type { Assets } from "../../storage/assets.js";
import { HostlerError } from "../../wire/errors.js";
import { MiB } from "../../wire/limits.js";
import { FILES, type Hardware } from "./hardware.js";
import { isRefusedState, lendToQemu, Qemu } from "./qemu.js";

/** Lends the cgroup for a QEMU that is no sandbox, with the limits of a VM of that hardware. */
export type WithCgroup = (hardware: Hardware, work: (cgroup: Cgroup) => Promise<void>) => Promise<void>;

export interface VmTools {
  assets: Assets;
  withCgroup: WithCgroup;
}

export function createMemoryFile(directory: string, { memoryMb }: Hardware): string {
  const path = join(directory, FILES.memory);
  writeFileSync(path, "", { mode: 0o600 });
  truncateSync(path, memoryMb * MiB);
  lendToQemu(path);
  return path;
}

/** A mapped file reports a full disk by SIGBUS, which leaves no words. */
export const NO_ROOM_FOR_MEMORY = "the host's disk has no room for the VM's memory; free some space";

/**
 * Saves a stopped VM as a flat, sparse memory file and its devices' state, which a restore can map and need not read.
 * A clone's changed pages are in no file, so the VM is first migrated into a second QEMU whose memory is that file.
 */
export async function saveMemory(
  source: Qemu,
  hardware: Hardware,
  { assets, cgroup }: { assets: Assets; cgroup: Cgroup },
  target: string,
  signal: AbortSignal,
): Promise<void> {
  const directory = join(target, "sockets");
  mkdirSync(directory, { mode: 0o711 });
  const memory = { path: createMemoryFile(target, hardware), shared: true };
  let scribe: Qemu | undefined;
  try {
    await source.send(false, signal, async (incoming) => {
      scribe = Qemu.launch({ hardware, assets, directory, memory, incoming, mortal: true });
      // Ours must close, or the sender would not notice the receiver's death.
      incoming.destroy();
      await scribe.join(cgroup);
      await scribe.receive(undefined, signal);
    });
    await scribe?.saveDevices(join(target, FILES.devices), signal);
  } catch (cause) {
    const error = isRefusedState(cause) ? blameUpgrade(cause) : cause;
    throw blameFullDisk(target, error, `${NO_ROOM_FOR_MEMORY}. The sandbox is as it was`);
  } finally {
    await scribe?.kill();
    rmSync(directory, { recursive: true, force: true });
  }
}

/** The second QEMU is the one that is installed now, and the VM's own may be older. */
function blameUpgrade(cause: HostlerError): HostlerError {
  const advice = 'the VM still runs. If QEMU has been upgraded, start a new VM from "hostler snapshot --disk-only"';
  return new HostlerError("unsupported", `QEMU cannot save this VM's memory (${cause.message}); ${advice}`, { cause });
}
