// Making an archive or a snapshot of a guest.
import { type Backup, type BackupFacts, SNAPSHOTS } from "../../core/data/backup.js";
import type { SavedBackup, SaveOrder } from "../../core/data/custodian.js";
import type { Instance } from "../../core/instances/instance.js";
import { HostlerError } from "../../wire/errors.js";
import { listBackups, type Backup as Stored, setAppendix } from "./api/backups.js";
import { appliedConfig } from "./api/config.js";
import { createSnapshot } from "./api/snapshots.js";
import { type Volume, volumesOf } from "./api/volumes.js";
import { backUpGuest } from "./api/vzdump.js";
import { backupOf } from "./archives.js";
import type { Bindings } from "./bindings.js";
import { custodyOf, launchOf, noteCustody, slotOf } from "./custody.js";
import type { Entries } from "./entries.js";
import { isInDoubt, journalled } from "./journal.js";
import { idOf, writeAppendix, writeLabel } from "./notes.js";
import type { ProxmoxParts } from "./parts.js";
import { snapshotOf } from "./snapshots.js";

export class Saving {
  /** The last backup that an earlier agent began and this one saw end. */
  readonly #resumed = new WeakMap<Instance, { backup: SavedBackup; endedAt: number }>();

  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
    private readonly entries: Entries,
    private readonly found: (backup: Backup) => void,
  ) {}

  async save(instance: Instance, order: SaveOrder): Promise<SavedBackup> {
    const { facts, signal } = order;
    const resumed = this.#resumed.get(instance);
    if (resumed && standsFor(resumed.backup, resumed.endedAt, facts)) return resumed.backup;
    const launch = launchOf(instance);
    const { vmid } = await this.bindings.require(instance.id, launch, signal);
    const config = await appliedConfig(this.parts.client, vmid, signal);
    const leftOut = volumesOf(config).filter(({ isBackedUp }) => !isBackedUp);
    if (facts.storage === SNAPSHOTS) return this.#snapshot(instance, vmid, facts, leftOut);
    const unplanned = leftOut.filter(({ path }) => !launch.volumes.some(({ name, bulk }) => bulk && name === path));
    const backup = await this.#dump(instance, vmid, order);
    backup.warnings.push(...unplanned.map(({ path }) => `${path} is not in it, as that mount point lacks backup=1`));
    return backup;
  }

  /** Completes a vzdump whose task has ended unseen, if that made an archive. */
  async resume(instance: Instance, signal: AbortSignal): Promise<void> {
    const { dump } = custodyOf(instance);
    if (!dump) return;
    try {
      const all = await listBackups(this.parts.client, dump.entry, dump.vmid, signal);
      const stored = all.findLast(({ id }) => id === idOf(dump.facts));
      if (stored) {
        const backup = await this.#complete(stored, dump.facts, dump.appendix, signal);
        this.#resumed.set(instance, { backup, endedAt: Date.now() });
        this.found(backup);
      }
    } catch (err) {
      if (isInDoubt(err)) throw err;
      // A target that has gone must not keep the guest from starting.
      this.parts.core.log.warn({ subject: instance.id, err }, "could not look for an unfinished backup");
    }
    noteCustody(instance, { dump: undefined });
  }

  async #snapshot(instance: Instance, vmid: number, facts: BackupFacts, bulk: Volume[]): Promise<SavedBackup> {
    const { client, leaving } = this.parts;
    const snapshot = snapshotOf(facts);
    const { warnings } = await journalled(slotOf(instance), leaving, (work) =>
      createSnapshot(client, vmid, { name: snapshot.locator, description: writeLabel(facts) }, work),
    );
    return { ...snapshot, warnings: [...warnings, ...bulk.map(({ path }) => `a rollback takes ${path} back too`)] };
  }

  #dump(instance: Instance, vmid: number, { facts, manifest, signal, progress }: SaveOrder): Promise<SavedBackup> {
    const { client, keyring } = this.parts;
    const [id, key] = [idOf(facts), keyring.primary()];
    const appendix = writeAppendix(id, manifest, key);
    return this.entries.use(facts.storage, key, signal, async (entry, bounded) => {
      progress(`dumping guest ${vmid} to ${facts.storage}`);
      noteCustody(instance, { dump: { vmid, entry, facts, appendix } });
      const { warnings, ...stored } = await journalled(slotOf(instance), bounded, (work) =>
        backUpGuest(client, vmid, { storage: entry, id, notes: writeLabel(facts, key.escrow.keyId) }, work),
      );
      const backup = await this.#complete(stored, facts, appendix, bounded);
      noteCustody(instance, { dump: undefined });
      return { ...backup, warnings };
    });
  }

  async #complete(stored: Stored, facts: BackupFacts, appendix: string, signal: AbortSignal): Promise<SavedBackup> {
    const backup = backupOf(stored, facts.storage);
    if (!backup)
      throw new HostlerError("internal_error", `the notes of ${stored.volid} have been changed; back up again`);
    await setAppendix(this.parts.client, stored, appendix, signal);
    return { ...backup, bytes: stored.bytes, warnings: [] };
  }
}

/** A job that is run again asks for the same backup, and so does a schedule that came due while that was under way. */
function standsFor(backup: Backup, endedAt: number, wanted: BackupFacts): boolean {
  const isSameTurn = backup.cause === "schedule" && wanted.cause === "schedule" && wanted.at <= endedAt;
  return backup.storage === wanted.storage && (backup.run === wanted.run || isSameTurn);
}
