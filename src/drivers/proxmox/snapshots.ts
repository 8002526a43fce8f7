// The snapshot tier: Proxmox's own snapshots of each instance's guest.
import { type Backup, type BackupFacts, oldestFirst, SNAPSHOTS } from "../../core/data/backup.js";
import { deleteSnapshot, listSnapshots } from "./api/snapshots.js";
import type { Bindings } from "./bindings.js";
import { unjournalled } from "./journal.js";
import { CUSTODIAN, idOf, readLabel } from "./notes.js";
import type { ProxmoxParts } from "./parts.js";

/** Its locator is its name in Proxmox. A rollback takes bulk volumes back too, of which there is no other copy. */
export function snapshotOf(facts: BackupFacts): Backup {
  const id = idOf(facts);
  const locator = `hostler-${id.slice(0, 12)}`;
  return { ...facts, id, foundOn: SNAPSHOTS, custodian: CUSTODIAN, locator, onlyIfAsked: true };
}

export class Snapshots {
  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
  ) {}

  /** Those that people took in Proxmox are left out, and so never expire. */
  async list(signal: AbortSignal): Promise<Backup[]> {
    const found: Backup[] = [];
    for (const [id, { isTrial, vmid }] of this.bindings.all()) {
      if (isTrial || !(await this.bindings.present(id, signal))) continue;
      for (const { name, description } of await listSnapshots(this.parts.client, vmid, signal)) {
        const facts = readLabel(description)?.facts;
        if (facts?.instance === id && snapshotOf(facts).locator === name) found.push(snapshotOf(facts));
      }
    }
    return found.sort(oldestFirst);
  }

  async forget(snapshots: Backup[], signal: AbortSignal): Promise<void> {
    const { client, leaving } = this.parts;
    for (const { instance, locator } of snapshots) {
      await this.bindings.inTurn(instance, async () => {
        const guest = await this.bindings.present(instance, signal);
        if (guest) await deleteSnapshot(client, guest.vmid, locator, unjournalled(leaving));
      });
    }
  }
}
