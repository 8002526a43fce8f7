// What is remembered of each source of desired state.
import { createHmac } from "node:crypto";
import type { Sealer } from "../../storage/sealer.js";
import type { Source } from "../instances/instance.js";
import type { Store, Table } from "../store.js";
import type { Step } from "./step.js";

/** A step that waits for a signature, or for the owner's word. */
export type Held = Step & {
  source: Source;
  /** Names this very change to this very state, so that a signature for it fits no other. */
  change: string;
  since: number;
};

export interface SourceRecord {
  generation: number | undefined;
  /** A digest of each entry as it was last taken. */
  seen: Record<string, string>;
  /** The storage targets that it declared. An instance's own record says who declared that. */
  storage: string[];
  held: Held[];
}

export const SOURCES = ["config", "apply", "hub"] as const satisfies Source[];

export class Sources {
  /** Sealed, since a step that is held may have credentials in it. */
  readonly #table: Table<{ sealed: string }>;
  readonly #known = new Map<Source, SourceRecord>();
  #key: Buffer | undefined;

  constructor(
    store: Store,
    private readonly sealer: Sealer,
  ) {
    this.#table = store.table("sources");
  }

  get(source: Source): SourceRecord {
    const stored = this.#known.has(source) ? undefined : this.#table.get(source);
    if (stored) this.#known.set(source, JSON.parse(this.sealer.open(stored.sealed)));
    return this.#known.get(source) ?? { generation: undefined, seen: {}, storage: [], held: [] };
  }

  put(source: Source, changes: Partial<SourceRecord>): void {
    const [before, record] = [this.get(source), { ...this.get(source), ...changes }];
    const json = JSON.stringify(record);
    if (json === JSON.stringify(before)) return;
    this.#table.put(source, { sealed: this.sealer.seal(json) });
    this.#known.set(source, record);
  }

  ownerOf(storage: string): Source | undefined {
    return SOURCES.find((source) => this.get(source).storage.includes(storage));
  }

  setOwner(storage: string, owner: Source | undefined): void {
    for (const source of SOURCES) {
      const others = this.get(source).storage.filter((id) => id !== storage);
      this.put(source, { storage: source === owner ? [...others, storage] : others });
    }
  }

  /** Keyed, so that it gives no password away. */
  digest(value: unknown): string {
    this.#key ??= this.sealer.derive("digests of desired state");
    return createHmac("sha256", this.#key).update(JSON.stringify(value)).digest("hex").slice(0, 32);
  }
}
