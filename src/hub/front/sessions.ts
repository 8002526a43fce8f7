import { type Database, inBatches } from "../store/database.js";
import { stillGood } from "../store/tokens.js";

interface Open {
  once(event: "close", listener: () => void): unknown;
  destroy(): unknown;
}

/** The calls that are under way, so that a terminal does not outlive the token that opened it. */
export class Sessions {
  readonly #hashes = new Map<Open, string>();

  constructor(private readonly database: Database) {}

  add(hash: string, open: Open): void {
    this.#hashes.set(open, hash);
    open.once("close", () => this.#hashes.delete(open));
  }

  readonly cutRevoked = (): Promise<void> =>
    inBatches([...this.#hashes], async (batch) => {
      const good = await stillGood(this.database, [...new Set(batch.map(([, hash]) => hash))]);
      for (const [open, hash] of batch) if (!good.has(hash) && this.#hashes.delete(open)) open.destroy();
    });
}
