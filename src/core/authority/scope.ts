// What a token with a scope is shown. An agent and a hub both ask here.
import type { Principal } from "./principal.js";

const ABOUT_A_WORKLOAD = /^(sandbox|instance|backup|restore_test|network)\./;

export function isScoped(principal: Principal): boolean {
  return principal.is === "remote" && principal.scope !== undefined;
}

/** Every listing that a token with a scope may ask for is filtered by this. */
export function sees(principal: Principal, id: string): boolean {
  return principal.is !== "remote" || (principal.scope?.only.includes(id) ?? true);
}

/** An event as a token with a scope gets it, if at all. A detail can name other workloads, so it is left out. */
export function scopedEvent<Event extends { type: string; subject: string }>(
  event: Event,
  isInScope: boolean,
): Event | undefined {
  const isShown = event.type === "watching" || (isInScope && ABOUT_A_WORKLOAD.test(event.type));
  return isShown ? { ...event, detail: "" } : undefined;
}
