// Looks after the data of Proxmox guests, which only Proxmox can reach.
import { type Backup, type Manifest, SNAPSHOTS } from "../../core/data/backup.js";
import type { Custodian, SavedBackup, SaveOrder, Task } from "../../core/data/custodian.js";
import { relocate } from "../../core/data/relocate.js";
import type { Instance, Removal } from "../../core/instances/instance.js";
import { type InstanceSpec, isDelegated } from "../../core/instances/spec.js";
import { HostlerError } from "../../wire/errors.js";
import { unmarkGuest } from "./api/marker.js";
import { rollBack } from "./api/snapshots.js";
import { abandonTask } from "./api/tasks.js";
import { Archives } from "./archives.js";
import type { Bindings } from "./bindings.js";
import { custodyOf, launchOf, noteCustody, slotOf } from "./custody.js";
import type { Entries } from "./entries.js";
import { drain, journalled } from "./journal.js";
import { CUSTODIAN } from "./notes.js";
import type { ProxmoxParts } from "./parts.js";
import { Restoring } from "./restoring.js";
import { Saving } from "./saving.js";
import { Snapshots } from "./snapshots.js";

/** Stands for a target, for an archive that is named by its volid. No target can have this id. */
const BY_VOLID = "Proxmox";

export class ProxmoxCustodian implements Custodian {
  readonly name = CUSTODIAN;
  readonly #archives: Archives;
  readonly #snapshots: Snapshots;
  readonly #saving: Saving;
  readonly #restoring: Restoring;

  /** `found` is told of a backup that has ended with nobody waiting for it. */
  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
    entries: Entries,
    found: (backup: Backup) => void,
  ) {
    this.#archives = new Archives(parts, entries);
    this.#snapshots = new Snapshots(parts, bindings);
    this.#saving = new Saving(parts, bindings, entries, found);
    this.#restoring = new Restoring(parts, bindings, entries);
  }

  /** Archives on a share are not encrypted, and on PBS too an archive says what its guest may do on the host. */
  get trustsServers(): boolean {
    return this.parts.isConfigured;
  }

  keeps({ launch }: InstanceSpec): boolean {
    return isDelegated(launch);
  }

  list(storage: string, signal: AbortSignal): Promise<Backup[]> {
    return storage === SNAPSHOTS ? this.#snapshots.list(signal) : this.#archives.list(storage, signal);
  }

  /** It names no `vmid`: where the instance is brought back, that id may be a stranger's. */
  async manifestOf(backup: Backup, signal: AbortSignal): Promise<Manifest> {
    if (backup.foundOn === SNAPSHOTS) throw onlyForRollback();
    const { spec, ...rest } = await this.#archives.manifestOf(backup, signal);
    const launch = isDelegated(spec.launch) ? { ...spec.launch, vmid: undefined } : spec.launch;
    return { ...rest, spec: { ...spec, launch } };
  }

  forget(storage: string, backups: Backup[], signal: AbortSignal): Promise<void> {
    if (storage === SNAPSHOTS) return this.#snapshots.forget(backups, signal);
    return this.#archives.forget(storage, backups, signal);
  }

  /** A deleted archive is free at once, and PBS collects its own garbage. */
  async prune(): Promise<void> {}

  async check(storage: string, readPercent: number, signal: AbortSignal): Promise<void> {
    await this.#archives.check(storage, readPercent, signal);
  }

  recover(storage: string, recoveryCode: string, signal: AbortSignal): Promise<boolean> {
    return this.#archives.recover(storage, recoveryCode, signal);
  }

  /** One whose guest has been lost gets none: an empty guest must not pass for it. */
  baseOf(instance: Instance): Backup | undefined {
    const { vmid, image } = launchOf(instance);
    if (vmid || this.bindings.find(instance.id)) return undefined;
    const archive = image || this.parts.settings.golden;
    if (!archive) {
      const wayOut = 'give it a vmid or an image, or set [proxmox] golden; "hostler setup proxmox --golden" builds one';
      throw new HostlerError("invalid_request", `"${instance.id}" has nothing to be made from; ${wayOut}`);
    }
    const facts = { instance: "", lineage: "", storage: "", set: "", run: "", name: "", at: Date.now() };
    return { ...facts, cause: "owner", id: archive, foundOn: BY_VOLID, custodian: CUSTODIAN, locator: archive };
  }

  save(instance: Instance, order: SaveOrder): Promise<SavedBackup> {
    return this.bindings.inTurn(instance.id, () => this.#saving.save(instance, order));
  }

  async isVacant({ id }: Instance): Promise<boolean> {
    return !(await this.bindings.present(id, this.parts.leaving));
  }

  async stage(instance: Instance, backup: Backup, task: Task & { halt(): Promise<void> }): Promise<void> {
    if (backup.custodian !== CUSTODIAN)
      throw new HostlerError("unsupported", `that backup is not of a Proxmox guest, and "${instance.id}" is one`);
    if (backup.foundOn === SNAPSHOTS) return this.#rollBack(instance, backup, task);
    if (backup.foundOn === BY_VOLID) return this.#restoring.stage(instance, backup, backup.locator, task);
    await this.#archives.open(backup, task.signal, (volid, signal) =>
      this.#restoring.stage(instance, backup, volid, { ...task, signal }),
    );
  }

  commit(instance: Instance): Promise<void> {
    return this.bindings.inTurn(instance.id, () => this.#restoring.commit(instance));
  }

  /** A restore is stopped and undone. Any other task is seen to its end, which only a vzdump can be hurried to. */
  async abandon(instance: Instance, signal = this.parts.leaving): Promise<void> {
    const { task, dump, fresh } = custodyOf(instance);
    const end = task?.intent.types.includes("vzrestore") ? abandonTask : undefined;
    if (task) await drain(this.parts.client, slotOf(instance), dump ? signal : this.parts.leaving, end);
    await this.#saving.resume(instance, this.parts.leaving);
    if (fresh) await this.#restoring.destroy(instance, fresh);
    noteCustody(instance, { fresh: undefined, old: undefined });
  }

  /** The runner sees to mount points, along with the rest of the guest's size. */
  attachStorage(): void {}

  /** It has what the archive has, all on the default storage. `stage` unplugs it. */
  async scratchSpec(spec: InstanceSpec, id: string, backup: Backup): Promise<InstanceSpec> {
    if (backup.foundOn === SNAPSHOTS) throw onlyForRollback();
    const { launch, ...copy } = relocate(spec, id, ({ source }) => source);
    return { ...copy, holdings: [], launch: isDelegated(launch) ? { ...launch, limits: {}, volumes: [] } : launch };
  }

  /** A guest and its data are one, so without `volumes` it is only released. */
  async erase(instance: Instance, { volumes }: Removal, signal: AbortSignal): Promise<void> {
    const guest = this.bindings.find(instance.id);
    if (!guest) return;
    await this.bindings.inTurn(instance.id, () =>
      volumes ? this.#restoring.destroy(instance, guest) : unmarkGuest(this.parts.client, guest, signal),
    );
  }

  /** Or the next instance of that name would be given its guest. */
  disown({ id }: Instance): void {
    if (this.bindings.find(id)) this.bindings.put(id, undefined);
  }

  /** It cannot be staged. It is done here and not in `commit`, which may not fail: Proxmox can refuse it. */
  async #rollBack(instance: Instance, snapshot: Backup, task: Task & { halt(): Promise<void> }): Promise<void> {
    const { client, leaving } = this.parts;
    if (snapshot.instance !== instance.id) throw onlyForRollback();
    const { vmid } = await this.bindings.require(instance.id, launchOf(instance), task.signal);
    await task.halt();
    await this.bindings.inTurn(instance.id, () =>
      journalled(slotOf(instance), leaving, (work) => rollBack(client, vmid, snapshot.locator, work)),
    );
  }
}

function onlyForRollback(): HostlerError {
  return new HostlerError("unsupported", "a Proxmox snapshot can only roll its own guest back; use a backup");
}
