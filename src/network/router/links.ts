import { readFileSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import type { Traffic } from "../../core/network.js";
import { isAlive } from "../../linux/processes.js";
import type { LinkSpec, LinkState } from "../protocol.js";
import { Cable, type CableParts, slotOfDevice } from "./cable.js";
import { type PortParts, Ports } from "./ports.js";

interface Entry {
  spec: LinkSpec;
  cable: Cable;
  ports: Ports;
}

/** Brings the kernel into line with what the agent asks for each link. Make one call at a time. */
export class Links {
  readonly #entries = new Map<number, Entry>();
  readonly #parts: PortParts & CableParts;
  #discarding = Promise.resolve();

  /** `janitor` is a second way to the router's interfaces, for slow work. */
  constructor(parts: PortParts & Omit<CableParts, "discard">, janitor: CableParts["interfaces"]) {
    const discard = (link: number): void => {
      this.#discarding = this.#discarding.then(() => janitor.removeSlowly(link)).catch(() => {});
    };
    this.#parts = { ...parts, discard };
  }

  find(address: number): LinkSpec | undefined {
    return this.#entries.get(address - this.#parts.plan.subnet.base)?.spec;
  }

  get anyRunning(): boolean {
    return [...this.#entries.values()].some(({ spec }) => spec.nic && isAlive(spec.nic.process));
  }

  /** Whether any has ports to keep, or packets to hold, for the next agent. */
  get anyWaiting(): boolean {
    return [...this.#entries.values()].some(({ spec }) => spec.admission === "holding" || spec.ports.length > 0);
  }

  async sync(wanted: LinkSpec[]): Promise<LinkState[]> {
    const slots = new Set(wanted.map(({ slot }) => slot));
    const present = this.#parts.interfaces.names().flatMap((name) => slotOfDevice(name) ?? []);
    for (const slot of new Set([...present, ...this.#entries.keys()])) if (!slots.has(slot)) await this.remove(slot);
    // A slot that has just been freed may be the next to be dealt out.
    await this.#discarding;
    const states: LinkState[] = [];
    for (const spec of wanted) states.push(await this.put(spec));
    return states;
  }

  async put(spec: LinkSpec): Promise<LinkState> {
    const { rules, plan } = this.#parts;
    const [entry, address] = [this.#entry(spec.slot), plan.subnet.base + spec.slot];
    const before = entry.spec;
    if (!isDeepStrictEqual(before.allow, spec.allow)) rules.replaceAllowList(address, before.allow, spec.allow);
    const refusing = spec.admission === "refusing";
    if (refusing !== (before.admission === "refusing")) rules.setRefusing(address, refusing);
    entry.spec = { ...spec, nic: spec.nic ?? before.nic };
    entry.cable.setHolding(spec.admission === "holding");
    const state = await entry.ports.set(spec.ports);
    entry.spec.ports = state.ports;
    return state;
  }

  /** Its rules come first, so that it is never connected without them. */
  async plug(spec: LinkSpec): Promise<{ tap?: number | undefined }> {
    await this.put(spec);
    const { cable } = this.#entry(spec.slot);
    const tap = spec.nic?.device === "tap" ? cable.plugVm() : undefined;
    if (spec.nic?.device === "veth") cable.plugContainer(spec.nic.process);
    cable.setHolding(spec.admission === "holding");
    return { tap };
  }

  async remove(slot: number): Promise<void> {
    const { cable, ports, spec } = this.#entry(slot);
    const address = this.#parts.plan.subnet.base + slot;
    cable.remove();
    this.#entries.delete(slot);
    this.#parts.rules.replaceAllowList(address, spec.allow, undefined);
    if (spec.admission === "refusing") this.#parts.rules.setRefusing(address, false);
    await ports.set([]);
  }

  async republish(): Promise<void> {
    for (const { ports, spec } of this.#entries.values()) await ports.set(spec.ports);
  }

  /** A sleeping container that is killed takes its device along, yet must still be woken. */
  keepHolding(): void {
    for (const { cable, spec } of this.#entries.values()) {
      if (spec.admission === "holding" && !cable.exists) cable.setHolding(true);
    }
  }

  traffic(): [number, Traffic][] {
    const visits = this.#parts.rules.visits();
    return readFileSync("/proc/thread-self/net/dev", "latin1")
      .split("\n")
      .flatMap((line) => {
        const [name = "", ...counts] = line.trim().split(/[:\s]+/);
        const slot = slotOfDevice(name);
        if (slot === undefined) return [];
        const bytes = Number(counts[0]) + Number(counts[8]);
        return [[slot, { bytes, visits: visits.get(this.#parts.plan.subnet.base + slot) ?? 0 }]];
      });
  }

  #entry(slot: number): Entry {
    const entry = this.#entries.get(slot) ?? {
      spec: { slot, ports: [], admission: "open" },
      cable: new Cable(slot, this.#parts),
      ports: new Ports(this.#parts.plan.subnet.base + slot, this.#parts),
    };
    this.#entries.set(slot, entry);
    return entry;
  }
}
