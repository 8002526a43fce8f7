// Which guest is which instance's. A restore changes that, so the configuration cannot say.
import type { ProxmoxLaunch } from "../../core/instances/spec.js";
import type { Table } from "../../core/store.js";
import { HostlerError } from "../../wire/errors.js";
import { guestStatus } from "./api/guests.js";
import { type MarkedGuest, markGuest, ownerOf } from "./api/marker.js";
import type { NotedTask } from "./api/task-note.js";
import type { TaskSlot } from "./journal.js";
import type { ProxmoxParts } from "./parts.js";

const FORMAT = 1;
const KEY = "proxmox";

export interface Binding extends MarkedGuest {
  /** The `vmid` that is declared, and that goes on meaning this instance after a restore. */
  adoptedAs?: number | undefined;
  /** The guest of a restore test. */
  isTrial?: boolean | undefined;
  /** Of a run that has not been finished, in Unix milliseconds. */
  startedAt?: number | undefined;
  /** The runner's task. */
  task?: NotedTask | undefined;
}

export class Bindings {
  readonly #table: Table<{ format: number; guests: [string, Binding][] }>;

  constructor(private readonly parts: ProxmoxParts) {
    this.#table = parts.core.store.table("facts");
  }

  /** By instance. */
  all(): Map<string, Binding> {
    const { format = FORMAT, guests = [] } = this.#table.get(KEY) ?? {};
    if (format <= FORMAT) return new Map(guests);
    throw new HostlerError("unsupported", "a newer Hostler has recorded this host's Proxmox guests; upgrade this one");
  }

  find(id: string): Binding | undefined {
    return this.all().get(id);
  }

  put(id: string, binding: Binding | undefined): void {
    const all = this.all();
    if (binding) all.set(id, binding);
    else all.delete(id);
    this.#table.put(KEY, { format: FORMAT, guests: [...all] });
    this.parts.core.store.sync();
  }

  update(id: string, changes: Partial<Binding>): void {
    const binding = this.find(id);
    if (binding) this.put(id, { ...binding, ...changes });
  }

  slotOf(id: string): TaskSlot {
    return { get: () => this.find(id)?.task, set: (task) => this.update(id, { task }) };
  }

  /** Its guest, if that is still there. Another may have been given the id since. */
  async present(id: string, signal: AbortSignal): Promise<Binding | undefined> {
    const binding = this.find(id);
    return binding && (await ownerOf(this.parts.client, binding, signal)) === "us" ? binding : undefined;
  }

  /** Its guest, which is adopted now if it is declared and has not been. */
  async require(id: string, { vmid }: Pick<ProxmoxLaunch, "vmid">, signal: AbortSignal): Promise<Binding> {
    const known = this.find(id);
    if (!known && vmid) return this.#adopt(id, vmid, signal);
    if (!known) throw new HostlerError("conflict", `"${id}" has no guest yet; start it first`);
    if (vmid && vmid !== known.vmid && vmid !== known.adoptedAs) {
      const wayOut = `write vmid = ${known.vmid}, or remove the instance, which releases that guest`;
      throw new HostlerError("conflict", `"${id}" is guest ${known.vmid} and cannot become ${vmid}; ${wayOut}`);
    }
    if (await this.present(id, signal)) return known;
    throw new HostlerError(
      "not_found",
      `guest ${known.vmid} of "${id}" was destroyed, moved to another node, or has lost the hostler-guest line of its notes; bring it back, or run "hostler restore ${id}"`,
    );
  }

  /** Proxmox refuses a change to a guest that is busy with another, and snapshots expire outside the instance's queue. */
  inTurn<T>(id: string, work: () => Promise<T>): Promise<T> {
    return this.parts.core.queues.run(`proxmox:${id}`, work);
  }

  async #adopt(id: string, vmid: number, signal: AbortSignal): Promise<Binding> {
    const { client, hostTag } = this.parts;
    if ((await guestStatus(client, vmid, signal)).isTemplate)
      throw new HostlerError("conflict", `guest ${vmid} is a template, which cannot run; name a container`);
    // The same marker each time, so that a crash before it is recorded does no harm.
    const binding = { vmid, marker: `${id}.${hostTag()}`, adoptedAs: vmid };
    await markGuest(client, binding, signal);
    this.put(id, binding);
    return binding;
  }
}
