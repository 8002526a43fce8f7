import type { Usage } from "../../core/driver.js";
import type { ConsoleChunk, Exit, Run } from "../../core/instances/runner.js";
import { deferred } from "../../wire/deadline.js";
import { HostlerError } from "../../wire/errors.js";
import { tolerating } from "./api/failures.js";
import { type Guest, guestStatus } from "./api/guests.js";
import { shutDownGuest, stopGuest } from "./api/lifecycle.js";
import { pause } from "./api/patience.js";
import type { Bindings } from "./bindings.js";
import { drain, journalled } from "./journal.js";
import type { ProxmoxParts } from "./parts.js";
import { usageOf, type Watch, type Watcher } from "./watch.js";

export interface Life {
  /** The instance's. */
  id: string;
  vmid: number;
  startedAt: number;
  /** As it was last seen. Absent if it is gone. */
  guest: Guest | undefined;
  /** What its owner should know. */
  remarks: string[];
}

/** A guest, from its start until it is down. */
export class GuestRun implements Run {
  readonly startedAt: number;
  readonly ended: Promise<Exit>;
  readonly release: () => void;
  readonly #watcher: Watcher;

  constructor(
    private readonly parts: ProxmoxParts,
    private readonly bindings: Bindings,
    watch: Watch,
    private readonly life: Life,
  ) {
    const { vmid, guest, startedAt } = life;
    const { promise, resolve } = deferred<Exit>();
    [this.startedAt, this.ended] = [startedAt, promise];
    this.#watcher = { vmid, usage: guest ? usageOf(guest) : {}, ended: resolve };
    if (guest) this.release = watch.add(this.#watcher);
    else {
      this.release = () => {};
      resolve({ detail: `guest ${vmid} is gone from the node ${parts.client.node}` });
    }
  }

  /** The API has no console to read, so this only says which guest it is. */
  async *output(cursor: string): AsyncIterable<ConsoleChunk> {
    if (cursor) return;
    const lines = [`it is guest ${this.life.vmid} on ${this.parts.client.node}`, ...this.life.remarks];
    yield { data: Buffer.from(lines.map((line) => `[hostler: ${line}]\n`).join("")), cursor: "end", skippedBytes: 0 };
  }

  async input(): Promise<never> {
    throw this.#lacks("console");
  }

  async exec(): Promise<never> {
    throw this.#lacks("way to run commands");
  }

  /** It keeps asking while Proxmox is away or the guest is locked. Otherwise a guest that was never asked would be killed. */
  async interrupt(_signalName: string, budgetMs: number, signal: AbortSignal): Promise<void> {
    const { client, settings } = this.parts;
    const { id, vmid } = this.life;
    const slot = this.bindings.slotOf(id);
    const shutDown = async (): Promise<boolean> => {
      await drain(client, slot, signal);
      if (await this.lingers(signal))
        await journalled(slot, signal, (work) => shutDownGuest(client, vmid, budgetMs / 1000, work));
      return true;
    };
    while (!(await this.bindings.inTurn(id, shutDown).catch(tolerating("unreachable", "lost", "locked"))))
      await pause(settings.pollMs, signal);
    this.#watcher.ended({});
  }

  async lingers(signal = this.parts.leaving): Promise<boolean> {
    const guest = await this.bindings.present(this.life.id, signal);
    return guest !== undefined && (await guestStatus(this.parts.client, guest.vmid, signal)).isRunning;
  }

  finish(): Promise<void> {
    const [{ client, leaving }, { id, vmid }] = [this.parts, this.life];
    return this.bindings.inTurn(id, async () => {
      if (await this.lingers())
        await journalled(this.bindings.slotOf(id), leaving, (work) => stopGuest(client, vmid, work));
      this.bindings.update(id, { startedAt: undefined, task: undefined });
    });
  }

  measure(): Usage {
    return this.#watcher.usage;
  }

  #lacks(what: string): HostlerError {
    const wayOut = `run "pct enter ${this.life.vmid}" as root on its node`;
    return new HostlerError("unsupported", `Proxmox gives Hostler no ${what} for a guest; ${wayOut}`);
  }
}
