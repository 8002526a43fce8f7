import { createHash, randomBytes } from "node:crypto";
import { HostlerError } from "../wire/errors.js";
import { TOKEN_PREFIXES } from "../wire/pin.js";
import type { Store, Table } from "./store.js";

export interface TokenInfo {
  id: string;
  label: string;
  createdAt: number;
}

/** Some releases of E2B's SDK take no key of another shape. */
export function newToken(kind: keyof typeof TOKEN_PREFIXES): string {
  return TOKEN_PREFIXES[kind] + randomBytes(24).toString("hex");
}

export function hashOf(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}

/** Bearer tokens for the TCP listener. Only their hashes are stored. */
export class Tokens {
  readonly #table: Table<TokenInfo & { hash: string }>;

  constructor(private readonly store: Store) {
    this.#table = store.table("tokens");
  }

  create(label: string): string {
    const token = newToken("api");
    const hash = hashOf(token);
    this.#table.put(hash, { id: hash.slice(0, 12), label, createdAt: Date.now(), hash });
    this.store.sync();
    return token;
  }

  accepts(token: string): boolean {
    return this.#table.get(hashOf(token)) !== undefined;
  }

  list(): TokenInfo[] {
    return this.#table.all().map(({ id, label, createdAt }) => ({ id, label, createdAt }));
  }

  revoke(id: string): void {
    const found = this.#table.all().find((token) => token.id === id);
    if (!found) throw new HostlerError("not_found", `there is no token with that id; see "hostler token ls"`);
    this.#table.delete(found.hash);
    this.store.sync();
  }
}
