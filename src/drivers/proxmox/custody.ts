// What the custodian has under way for an instance, as the core's journal holds it.
import type { BackupFacts } from "../../core/data/backup.js";
import type { Instance } from "../../core/instances/instance.js";
import { isDelegated, type ProxmoxLaunch } from "../../core/instances/spec.js";
import { HostlerError } from "../../wire/errors.js";
import type { MarkedGuest } from "./api/marker.js";
import type { NotedTask } from "./api/task-note.js";
import type { TaskSlot } from "./journal.js";

const FORMAT = 1;

export interface Custody {
  task?: NotedTask | undefined;
  /** A vzdump, and what is to be added to its notes. */
  dump?: { vmid: number; entry: string; facts: BackupFacts; appendix: string } | undefined;
  /** The guest that a restore makes. Until its marker has been seen, the id may be somebody else's. */
  fresh?: MarkedGuest | undefined;
  /** The guest that it replaces, and whether Proxmox was starting that at boot. */
  old?: (MarkedGuest & { onboot: boolean }) | undefined;
}

export function custodyOf({ progress }: Instance): Custody {
  const { format = FORMAT, ...custody } = (progress.custody ?? {}) as Custody & { format?: number };
  if (format <= FORMAT) return custody;
  throw new HostlerError("unsupported", "a newer Hostler left work on this guest unfinished; run that version again");
}

export function noteCustody(instance: Instance, changes: Custody): void {
  const custody = { ...custodyOf(instance), ...changes };
  instance.note({ custody: Object.values(custody).some(Boolean) ? { format: FORMAT, ...custody } : undefined });
}

export function slotOf(instance: Instance): TaskSlot {
  return { get: () => custodyOf(instance).task, set: (task) => noteCustody(instance, { task }) };
}

export function launchOf({ id, spec: { launch } }: Instance): ProxmoxLaunch {
  if (isDelegated(launch)) return launch;
  throw new HostlerError("conflict", `"${id}" is no longer declared with driver = "proxmox"`);
}
