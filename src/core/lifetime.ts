// A fixed time after which a sandbox goes, in use or not. It is by the wall clock, so that it outlasts the agent.
import { HostlerError } from "../wire/errors.js";

const EXPIRY_ACTIONS = ["destroy", "pause", "stop"] as const;

export interface Lifetime {
  /** What it was last given, and has again when it resumes. Zero for no end. */
  seconds: number;
  onExpiry: (typeof EXPIRY_ACTIONS)[number];
  /** Whether a call resumes it while it is paused. */
  autoResume: boolean;
  /** Zero for never. */
  expiresAt: number;
}

/** What is absent or empty stays as it is. */
export interface LifetimeChange {
  seconds?: number | undefined;
  onExpiry?: string | undefined;
  autoResume?: boolean | undefined;
  extendOnly?: boolean | undefined;
}

export const ENDLESS: Lifetime = { seconds: 0, onExpiry: "destroy", autoResume: false, expiresAt: 0 };

export function changeLifetime(before: Lifetime = ENDLESS, change: LifetimeChange = {}, now = Date.now()): Lifetime {
  const onExpiry = EXPIRY_ACTIONS.find((action) => action === (change.onExpiry || before.onExpiry));
  if (!onExpiry) {
    const given = JSON.stringify(change.onExpiry?.slice(0, 80));
    throw new HostlerError("invalid_request", `${given} cannot be done on expiry; use destroy, pause or stop`);
  }
  const settings = { ...before, onExpiry, autoResume: change.autoResume ?? before.autoResume };
  const { seconds, extendOnly } = change;
  if (seconds === undefined || (extendOnly && before.seconds === 0)) return settings;
  const expiresAt = seconds && now + seconds * 1000;
  if (!extendOnly || seconds === 0) return { ...settings, seconds, expiresAt };
  return { ...settings, seconds: Math.max(seconds, before.seconds), expiresAt: Math.max(expiresAt, before.expiresAt) };
}

/** For one that runs again after a pause or a stop. */
export function renewLifetime(before: Lifetime = ENDLESS, leastSeconds = 0, now = Date.now()): Lifetime {
  return { ...before, expiresAt: before.seconds && now + Math.max(before.seconds, leastSeconds) * 1000 };
}

/** One that is put aside like this keeps until somebody wants it again. */
export function isShelved(status: string): boolean {
  return status === "paused" || status === "stopped";
}

export function hasExpired(status: string, { expiresAt, onExpiry }: Lifetime = ENDLESS, now = Date.now()): boolean {
  if (expiresAt === 0 || now < expiresAt || status === "pending" || isShelved(status)) return false;
  // Of one that has died there is nothing left to pause.
  return status !== "error" || onExpiry === "destroy";
}
