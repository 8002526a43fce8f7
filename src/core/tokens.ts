import { createHash, randomBytes } from "node:crypto";
import { HostlerError } from "../wire/errors.js";
import { TOKEN_PREFIXES } from "../wire/pin.js";
import type { Scope } from "../wire/rights.js";
import type { Store, Table } from "./store.js";

export interface TokenInfo {
  id: string;
  label: string;
  createdAt: number;
  scope?: Scope | undefined;
}

/** Some releases of E2B's SDK take no key of another shape. */
export function newToken(kind: keyof typeof TOKEN_PREFIXES): string {
  return TOKEN_PREFIXES[kind] + randomBytes(24).toString("hex");
}

export function hashOf(token: string): string {
  return createHash("sha256").update(token).digest("hex");
}

/** Before the hash of a token with a scope. A release that knows no scopes then does not find that token at all. */
const SCOPED_KEY = "scoped:";

/** Bearer tokens for the TCP listener. Only their hashes are stored. */
export class Tokens {
  readonly #table: Table<TokenInfo & { hash: string }>;

  constructor(private readonly store: Store) {
    this.#table = store.table("tokens");
  }

  create(label: string, scope?: Scope): string {
    const token = newToken("api");
    const hash = hashOf(token);
    const key = scope ? SCOPED_KEY + hash : hash;
    this.#table.put(key, { id: hash.slice(0, 12), label, createdAt: Date.now(), hash: key, scope });
    this.store.sync();
    return token;
  }

  find(token: string): TokenInfo | undefined {
    const hash = hashOf(token);
    return this.#table.get(hash) ?? this.#table.get(SCOPED_KEY + hash);
  }

  list(): TokenInfo[] {
    return this.#table.all().map(({ id, label, createdAt, scope }) => ({ id, label, createdAt, scope }));
  }

  revoke(id: string): void {
    const found = this.#table.all().find((token) => token.id === id);
    if (!found) throw new HostlerError("not_found", `there is no token with that id; see "hostler token ls"`);
    this.#table.delete(found.hash);
    this.store.sync();
  }
}
