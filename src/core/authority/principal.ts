import type { Scope } from "../../wire/rights.js";
/** Who is asking. A door establishes this; nothing in a request can change it. `door` is for records and the audit log. */
export type Principal =
  /** On one of the machine's own sockets. */
  | { is: "owner"; door: "socket" | "v.sock" | "agent.sock" | "signal"; team?: undefined }
  /** Acting of its own accord. */
  | { is: "agent"; door: "agent"; team?: undefined }
  /** A job whose signature has been checked, by whichever door it came. */
  | { is: "job"; door: "job"; team?: undefined }
  /** A workload, which its door confines to itself and its tenant. */
  | { is: "guest"; door: "guest"; team?: undefined }
  | Remote;

export interface Remote {
  is: "remote";
  door: "tcp" | "hub" | "nats";
  /** At a hub: the team that it is of, unless that is this host's own. */
  team?: string | undefined;
  /** A hub's viewer. Its calls wake nothing and use nothing up. */
  passive?: boolean;
  /** From its token. It narrows what the host allows, and never widens it. */
  scope?: Scope | undefined;
}

export const AGENT: Principal = { is: "agent", door: "agent" };
export const OPERATOR: Principal = { is: "job", door: "job" };
export const GUEST: Principal = { is: "guest", door: "guest" };
export const HUB: Remote = { is: "remote", door: "hub" };

/** Whether it has the owner's trust. What such a principal makes is recorded as the owner's. */
export function isTrusted({ is }: Principal): boolean {
  return is === "owner" || is === "agent" || is === "job";
}

/** Whether a person has asked, with the owner's trust. */
export function isOwnerOrJob({ is }: Principal): boolean {
  return is === "owner" || is === "job";
}
