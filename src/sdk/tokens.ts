import { type Right, SCOPED } from "../wire/rights.js";
import { dateOf, optionalDate } from "./convert.js";
import type { Rpc } from "./rpc.js";
import type { Abortable } from "./types/common.js";

export interface TokenOptions extends Abortable {
  label?: string;
  /** The ids or names of the only sandboxes and instances that it sees. */
  only?: string[];
  /** What it may do with those. The default is `view`. */
  can?: Exclude<Right, "image-update">[];
  /** These three are for a hub. A token has a `role` or `only`, not both. */
  team?: string;
  role?: "viewer" | "member" | "admin";
  expiresInSec?: number;
}

export interface TokenInfo {
  id: string;
  label: string;
  createdAt: Date;
  /** Both are empty for a token that is not confined. */
  only: string[];
  can: string[];
  /** These three are from a hub. */
  team: string;
  role: string;
  expiresAt: Date | undefined;
}

/** Tokens for an agent's TCP listener, or for a hub. */
export class Tokens {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  /** The token is shown this once. */
  async create({ signal, ...request }: TokenOptions = {}): Promise<string> {
    const role = request.role ?? (request.only || request.can ? SCOPED : "");
    return (await this.rpc.host.createToken({ ...request, role }, { signal })).token;
  }

  async list({ signal }: Abortable = {}): Promise<TokenInfo[]> {
    const { tokens } = await this.rpc.host.listTokens({}, { signal });
    return tokens.map(({ id, label, only, can, team, role, createdAtMs, expiresAtMs }) => {
      return { id, label, only, can, team, role, createdAt: dateOf(createdAtMs), expiresAt: optionalDate(expiresAtMs) };
    });
  }

  async revoke(id: string, { signal }: Abortable = {}): Promise<void> {
    await this.rpc.host.revokeToken({ id }, { signal });
  }
}
