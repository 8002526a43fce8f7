import type { PublicKey } from "../wire/minisign.js";

/** Times of day as "HH:MM", by the host's clock. It may span midnight. */
export interface Window {
  from: string;
  to: string;
}

export interface UpdateSettings {
  key: PublicKey;
  origin: string;
  url: string | undefined;
  /** Trusted in place of the usual authorities. */
  caFile: string | undefined;
  /** When signed jobs are taken; always, if absent. */
  window: Window | undefined;
  healthWindowMs: number;
  healthTimeoutMs: number;
}

export function parseWindow(text: string): Window | undefined {
  const [, from, to] = /^((?:[01]\d|2[0-3]):[0-5]\d) ?- ?((?:[01]\d|2[0-3]):[0-5]\d|24:00)$/.exec(text) ?? [];
  return from && to && from !== to ? { from, to } : undefined;
}

export function isOpen({ from, to }: Window, date: Date): boolean {
  const now = date.toTimeString().slice(0, 5);
  return from < to ? from <= now && now < to : from <= now || now < to;
}
