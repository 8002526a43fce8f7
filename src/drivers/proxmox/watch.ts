// Notices guests that have stopped, with one request for all of them.
import type { Usage } from "../../core/driver.js";
import type { Exit } from "../../core/instances/runner.js";
import { messageOf } from "../../wire/errors.js";
import { tolerating } from "./api/failures.js";
import { type Guest, guestStatus, listGuests } from "./api/guests.js";
import type { ProxmoxParts } from "./parts.js";

export interface Watcher {
  vmid: number;
  usage: Usage;
  ended(exit: Exit): void;
}

/** Proxmox gives a load, and no total. */
export function usageOf(guest: Guest, before: Usage = {}, seconds = 0): Usage {
  const cpuSeconds = (before.cpuSeconds ?? 0) + guest.cpuLoad * guest.cpus * seconds;
  return { cpuSeconds, memoryBytes: Math.round(guest.memoryBytes), diskBytes: Math.round(guest.diskBytes) };
}

export class Watch {
  readonly #watchers = new Set<Watcher>();
  /** Those that were down at the last look. One look is not enough, since a guest may be rebooting. */
  readonly #suspects = new WeakSet<Watcher>();
  #timer: NodeJS.Timeout | undefined;
  #isAway = false;

  constructor(private readonly parts: ProxmoxParts) {}

  /** Returns the way to stop. */
  add(watcher: Watcher): () => void {
    this.#watchers.add(watcher);
    if (!this.#timer) this.#schedule();
    return () => this.#watchers.delete(watcher);
  }

  #schedule(): void {
    const { settings, leaving } = this.parts;
    const since = performance.now();
    const isNeeded = this.#watchers.size > 0 && !leaving.aborted;
    this.#timer = isNeeded ? setTimeout(() => void this.#round(since), settings.pollMs).unref() : undefined;
  }

  /** A Proxmox that does not answer says nothing about its guests. */
  async #round(since: number): Promise<void> {
    const { client, core, leaving } = this.parts;
    try {
      const guests = new Map((await listGuests(client, leaving)).map((guest) => [guest.vmid, guest]));
      const seconds = (performance.now() - since) / 1000;
      for (const watcher of this.#watchers) {
        const listed = guests.get(watcher.vmid);
        if (listed?.isRunning) watcher.usage = usageOf(listed, watcher.usage, seconds);
        if (listed?.isRunning || listed?.lock) this.#suspects.delete(watcher);
        else if (this.#suspects.has(watcher)) await this.#confirm(watcher);
        else this.#suspects.add(watcher);
      }
      this.#isAway = false;
    } catch (error) {
      if (!this.#isAway && !leaving.aborted)
        core.log.warn({ reason: messageOf(error) }, "cannot watch Proxmox's guests");
      this.#isAway = true;
    }
    this.#schedule();
  }

  /** The list also leaves out a guest that the token may no longer see. */
  async #confirm(watcher: Watcher): Promise<void> {
    const { client, leaving } = this.parts;
    const guest = await guestStatus(client, watcher.vmid, leaving).catch(tolerating("no_guest"));
    if (guest?.isRunning || guest?.lock) return;
    this.#watchers.delete(watcher);
    watcher.ended({
      detail: `guest ${watcher.vmid} ${guest ? "has stopped" : `is gone from the node ${client.node}`}`,
    });
  }
}
