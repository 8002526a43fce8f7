// Finds the key of a target's repository, and keeps its escrow right.
import { isDeepStrictEqual } from "node:util";
import { HostlerError } from "../wire/errors.js";
import { ESCROW_FILE, type Escrow, parseEscrow, unwrap } from "./keys/escrow.js";
import type { Key, Keyring } from "./keys/keyring.js";
import { createRepository, requireNoBackups } from "./restic/create.js";
import { foreignRepository, Restic, WRONG_PASSWORD } from "./restic/restic.js";
import { type Store, unusable } from "./stores/store.js";
import { Turns } from "./turns.js";
import type { Workshop } from "./workshop.js";

/** Long enough for a backup and the calls that follow it to share one look at a server. */
const TRUSTED_MS = 60_000;

/** A target as one call finds it. */
export interface Site {
  store: Store;
  /** The same text means the same server and login. A folder has none, since looking at it costs nothing. */
  remote: string | undefined;
}

export class Opener {
  readonly #creation = new Turns();
  #seen: { remote: string; key: Key; at: number } | undefined;

  constructor(
    private readonly target: string,
    private readonly keyring: Keyring,
    private readonly workshop: Workshop,
  ) {}

  /** Undefined if there is no repository. One that cannot be written to can still be read. */
  existing(site: Site, signal: AbortSignal): Promise<Restic | undefined> {
    return this.#open(site, signal, false);
  }

  /** Makes it if need be, and insists on its escrow. */
  forSaving(site: Site, signal: AbortSignal): Promise<Restic> {
    return this.#creation.take("alone", signal, async () => {
      const existing = await this.#open(site, signal, true);
      if (existing) return existing;
      await createRepository(this.#restic(site.store, this.keyring.primary().password), signal);
      const made = await this.#open(site, signal, true);
      if (made) return made;
      throw unusable(this.target, `what was just written to ${site.store.address} is not there`);
    });
  }

  /** Makes the next call look at the target again. */
  doubt(): void {
    this.#seen = undefined;
  }

  async recover(store: Store, code: string, signal: AbortSignal): Promise<void> {
    const { exists, escrow } = await this.#survey(store, signal);
    const where = `"${this.target}" (${store.address})`;
    if (!exists) throw new HostlerError("not_found", `there is no repository on ${where}; check the storage's path`);
    if (!escrow) {
      const wayOut = "put a copy back, or recover from another target of the same machine, which has the same key";
      throw new HostlerError("not_found", `${ESCROW_FILE} on ${where} is missing or damaged; ${wayOut}`);
    }
    const password = unwrap(escrow, code);
    if (password === undefined) {
      const cause = "it is another machine's, or the code was renewed and this target has the other one";
      throw new HostlerError("forbidden", `that recovery code is not the one for ${where}: ${cause}`);
    }
    if (!(await this.#opens(store, password, signal))) {
      throw new HostlerError("conflict", `${ESCROW_FILE} on ${where} is that of another repository; put its own back`);
    }
    this.keyring.add({ password, escrow });
  }

  async #open({ store, remote }: Site, signal: AbortSignal, needsEscrow: boolean): Promise<Restic | undefined> {
    const seen = this.#seen;
    if (seen && seen.remote === remote && Date.now() - seen.at < TRUSTED_MS) {
      const isCurrent = this.keyring.keys.some((key) => isDeepStrictEqual(key, seen.key));
      if (isCurrent) return this.#restic(store, seen.key.password);
    }
    const { exists, escrow } = await this.#survey(store, signal);
    if (!exists) return undefined;
    const named = this.keyring.keys.find((ours) => isDeepStrictEqual(ours.escrow, escrow));
    const key = named ?? (await this.#tryKeys(store, signal));
    try {
      if (!named) await store.put(ESCROW_FILE, Buffer.from(`${JSON.stringify(key.escrow, null, 2)}\n`), signal);
      if (remote) this.#seen = { remote, key, at: Date.now() };
    } catch (error) {
      if (needsEscrow) throw error;
    }
    return this.#restic(store, key.password);
  }

  async #survey(store: Store, signal: AbortSignal): Promise<{ exists: boolean; escrow: Escrow | undefined }> {
    const [config, escrow] = await Promise.all([store.get("config", signal), store.get(ESCROW_FILE, signal)]);
    // A first save beside us may have written the config since we looked.
    if (!config && escrow && !(await store.get("config", signal))) await requireNoBackups(this.target, store, signal);
    return { exists: config !== undefined, escrow: parseEscrow(escrow, this.target) };
  }

  /** An escrow is replaced only on restic's word that the repository is ours. */
  async #tryKeys(store: Store, signal: AbortSignal): Promise<Key> {
    for (const key of this.keyring.keys) if (await this.#opens(store, key.password, signal)) return key;
    throw foreignRepository(this.target, store);
  }

  async #opens(store: Store, password: string, signal: AbortSignal): Promise<boolean> {
    const [restic, call] = [this.#restic(store, password), { purpose: "open the repository", signal }];
    const outcome = await restic.run(["cat", "config", "--no-lock", "--no-cache"], call);
    if (outcome.said.includes(WRONG_PASSWORD)) return false;
    restic.requireSuccess(outcome, call);
    return true;
  }

  #restic(store: Store, password: string): Restic {
    return new Restic(this.target, store, password, this.workshop);
  }
}
