import { excerpt, HostlerError } from "./errors.js";

/** It runs the hub, and its hosts take every team's sandboxes. */
export const DEFAULT_TEAM = "default";

/** Each may do all that those before it may. */
export const ROLES = ["viewer", "member", "admin"] as const;
export type Role = (typeof ROLES)[number];

/** On a host that is not its own, a team's names are `TEAM..NAME`. No name that comes through a hub has this in it. */
export const TEAM_MARK = "..";

export function isTeamName(name: string): boolean {
  return /^[a-z0-9][a-z0-9-]{0,19}$/.test(name);
}

export function requireTeamName(name: string): string {
  if (isTeamName(name)) return name;
  const message = `${excerpt(name)} is not a valid team; use up to 20 of a-z, 0-9 and "-"`;
  throw new HostlerError("invalid_request", message);
}

/** Whose a name on a host is, and what they call it. The team is empty for the host's own. */
export function splitName(stored: string): { team: string; name: string } {
  const [, team = "", name = stored] = /^([a-z0-9][a-z0-9-]{0,19})\.\.(.+)$/s.exec(stored) ?? [];
  return { team, name };
}
