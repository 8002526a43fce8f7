// Rights narrow a token to a few workloads, or widen a host's remote_access.
import { excerpt, invalid } from "./errors.js";
import { limits } from "./limits.js";

export const RIGHTS = [
  "view",
  "power",
  "console",
  "files-read",
  "files",
  "exec",
  "backups",
  "game-update",
  "image-update",
] as const;
export type Right = (typeof RIGHTS)[number];

/** `image-update` is exercised through desired state, which is about a whole host. */
export const TOKEN_RIGHTS: readonly Right[] = RIGHTS.filter((right) => right !== "image-update");

/**
 * The role of a token with a scope. A release that knows no scopes refuses to make or accept a token of this role, where
 * it would pass over the scope.
 */
export const SCOPED = "scoped";

/** What a token is confined to. */
export interface Scope<Workload = string> {
  only: Workload[];
  can: Right[];
}

/** The scope that a request for a token asks for, if any. Its workloads have yet to be looked up. */
export function scopeIn({ role, only, can }: { role: string; only: string[]; can: string[] }): Scope | undefined {
  if (role !== SCOPED && only.length === 0 && can.length === 0) return undefined;
  if (role && role !== SCOPED) throw invalid("a token has a role, or else --only and --can; leave one out");
  if (only.length === 0 || only.length > limits.tokenWorkloads)
    throw invalid(`a token covers from 1 to ${limits.tokenWorkloads} sandboxes or instances; name them with --only`);
  const rights = can.map((name) => {
    const right = TOKEN_RIGHTS.find((each) => each === name);
    if (right) return right;
    if (name === "image-update")
      throw invalid('"image-update" is a right of a host, not of a token; add it to [agent] remote_rights');
    throw invalid(`there is no right ${excerpt(name)}; use ${TOKEN_RIGHTS.join(", ")}`);
  });
  return { only: [...new Set(only)], can: rights.length > 0 ? [...new Set(rights)] : ["view"] };
}

/**
 * How a hub opens a pipe for a team's call. An agent that knows no scopes takes a greeting with one for the name of a
 * team that has nothing on the host, and so shows nothing.
 */
export function scopedGreeting(team: string, scope: Scope): string {
  return JSON.stringify({ team, ...scope });
}

export function parseGreeting(greeting: string): { team: string | undefined; scope?: Scope } {
  if (!greeting.startsWith("{")) return { team: greeting || undefined };
  try {
    const { team, only, can } = JSON.parse(greeting) as { team: string } & Scope;
    return {
      team: `${team}` || undefined,
      scope: { only: only.map(String), can: RIGHTS.filter((right) => can.includes(right)) },
    };
  } catch {
    return { team: undefined, scope: { only: [], can: [] } };
  }
}
