// A restore makes a new guest beside the old one. Only when that is whole does it take the old one's place.
import type { Backup } from "../../core/data/backup.js";
import type { Task } from "../../core/data/custodian.js";
import type { Instance } from "../../core/instances/instance.js";
import { randomId } from "../../wire/names.js";
import { appliedConfig, type Config, changeConfig } from "./api/config.js";
import { destroyGuest, stopGuest } from "./api/lifecycle.js";
import { type MarkedGuest, notesOf, ownerOf } from "./api/marker.js";
import { isOn } from "./api/properties.js";
import { archivedConfig, restoreGuest } from "./api/restore.js";
import { deleteSnapshot, listSnapshots } from "./api/snapshots.js";
import type { TaskWork } from "./api/tasks.js";
import { belongsTo, freeKey, reassignVolume, volumesOf } from "./api/volumes.js";
import type { Bindings } from "./bindings.js";
import { custodyOf, launchOf, noteCustody, slotOf } from "./custody.js";
import type { Entries } from "./entries.js";
import { hostnameOf, withoutAddresses } from "./identity.js";
import { drain, journalled, type TaskSlot } from "./journal.js";
import type { ProxmoxParts } from "./parts.js";
import { gapsOf, requireReplaceable, requireStartable } from "./restore-checks.js";

export class Restoring {
  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
    private readonly entries: Entries,
  ) {}

  async stage(instance: Instance, backup: Backup, archive: string, { signal, progress }: Task): Promise<void> {
    const { client, settings } = this.parts;
    const { id, record } = instance;
    const old = await this.bindings.present(id, signal);
    const before = old ? await appliedConfig(client, old.vmid, signal) : {};
    const config = await archivedConfig(client, archive, signal);
    requireStartable(archive, config, record.scratch);
    if (old) requireReplaceable(old.vmid, before, config);
    const places = await this.#placesOf(instance, before, signal);
    const marker = `${id}.${randomId()}`;
    const isAnother = backup.instance !== id;
    const slot: TaskSlot = {
      ...slotOf(instance),
      // In one write with the task, so that no guest comes of it that the journal does not know.
      set: (task) =>
        noteCustody(instance, { task, ...(task && { fresh: { vmid: Number(task.intent.subject), marker } }) }),
    };
    const restore = {
      ...{ archive, config, marker, places, storage: places["/"] ?? settings.storage },
      network: record.scratch ? ("unplugged" as const) : ("archived" as const),
      notes: old && notesOf(old, before),
      hostname: isAnother ? hostnameOf(id) : undefined,
    };
    const { vmid, warnings } = await journalled(slot, signal, (work) => restoreGuest(client, restore, work));
    if (isAnother && !record.scratch)
      await changeConfig(client, vmid, (config) => withoutAddresses(config, settings.bridge), signal);
    noteCustody(instance, { old: old && { vmid: old.vmid, marker: old.marker, onboot: isOn(before.onboot) } });
    for (const line of [...warnings, ...gapsOf(vmid, config, old && { vmid: old.vmid, config: before })]) {
      progress(line);
      instance.console.say(line);
    }
  }

  /** Each step looks at what is left to do, so that the same call finishes it after a crash. */
  async commit(instance: Instance): Promise<void> {
    const { client, leaving } = this.parts;
    const { id, record } = instance;
    const { fresh, old } = custodyOf(instance);
    if (!fresh) return;
    await drain(client, slotOf(instance), leaving);
    const [known, declared] = [this.bindings.find(id), launchOf(instance).vmid];
    // The declared id may have been corrected since an earlier restore.
    const adoptedAs = declared === known?.vmid ? declared : (known?.adoptedAs ?? declared);
    if ((await ownerOf(client, fresh, leaving)) !== "us")
      return instance.console.say(`the restored guest ${fresh.vmid} has vanished, so the old one is left as it is`);
    this.bindings.put(id, { ...fresh, adoptedAs, isTrial: record.scratch });
    if (old && (await ownerOf(client, old, leaving)) === "us") {
      // After a power cut Proxmox must start neither: each may lack volumes, and they have the same addresses.
      await changeConfig(client, old.vmid, () => ({ onboot: false }), leaving);
      await this.#run(instance, (work) => stopGuest(client, old.vmid, work));
      await this.#handOver(instance, old.vmid, fresh.vmid);
      await this.destroy(instance, old);
    }
    if (old?.onboot) await changeConfig(client, fresh.vmid, () => ({ onboot: true }), leaving);
  }

  /** Does nothing if the id is no longer, or never was, that guest's. */
  async destroy(instance: Instance, guest: MarkedGuest): Promise<void> {
    const { client, leaving } = this.parts;
    if ((await ownerOf(client, guest, leaving)) !== "us") return;
    await this.#run(instance, (work) => stopGuest(client, guest.vmid, work));
    await this.#run(instance, (work) => destroyGuest(client, guest, work));
  }

  /** Moves every volume of its own that the backup has no counterpart of: bulk ones, later ones and detached ones. */
  async #handOver(instance: Instance, from: number, to: number): Promise<void> {
    const { client, leaving } = this.parts;
    const configOf = (vmid: number): Promise<Config> => appliedConfig(client, vmid, leaving);
    const [source, restored] = [await configOf(from), volumesOf(await configOf(to))];
    const mounted = volumesOf(source).filter(
      ({ properties, path }) => belongsTo(from, properties.volume) && !restored.some((each) => each.path === path),
    );
    const unused = Object.keys(source).filter((key) => /^unused\d+$/.test(key) && belongsTo(from, source[key]));
    const keys = [...mounted.map(({ key }) => key), ...unused];
    if (keys.length === 0) return;
    // They would go with the guest anyway, and they pin its volumes.
    for (const { name } of (await listSnapshots(client, from, leaving)).reverse())
      await this.#run(instance, (work) => deleteSnapshot(client, from, name, work));
    for (const key of keys) {
      const free = freeKey(await configOf(to), key.startsWith("mp") ? "mp" : "unused");
      await this.#run(instance, (work) => reassignVolume(client, { vmid: from, key }, { vmid: to, key: free }, work));
    }
  }

  /** The Proxmox storage for each path: the declared one, or else where it is now. */
  async #placesOf(instance: Instance, before: Config, signal: AbortSignal): Promise<Record<string, string>> {
    const places = Object.fromEntries(
      volumesOf(before).flatMap(({ path, storage }) => (storage ? [[path, storage]] : [])),
    );
    for (const { name, storage } of launchOf(instance).volumes)
      if (storage) places[name] = await this.entries.forVolume(storage, signal);
    return places;
  }

  #run<T>(instance: Instance, call: (work: TaskWork) => Promise<T>): Promise<T> {
    return journalled(slotOf(instance), this.parts.leaving, call);
  }
}
