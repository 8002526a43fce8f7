import { Client } from "../../src/drivers/proxmox/api/client.js";
import type { NotedTask } from "../../src/drivers/proxmox/api/task-note.js";
import { type StandInOptions, startStandIn } from "./stand-in/index.js";

export const patience = { settleMs: 20, pauseMs: 3 };

/** A stand-in with a client that has little patience. */
export async function ownProxmox(options?: StandInOptions) {
  const standIn = await startStandIn(options);
  return { ...standIn, client: new Client("pve", { ...standIn.settings, patience }) };
}

/** A journal's place for one call. `dieAt` makes that save, counted from 1, the last thing that the caller attempts. */
export function work({ dieAt, signal }: { dieAt?: number; signal?: AbortSignal } = {}) {
  let saves = 0;
  const place = {
    signal,
    saved: undefined as NotedTask | undefined,
    save(next: NotedTask) {
      if (++saves === dieAt) throw new Error("killed");
      place.saved = JSON.parse(JSON.stringify(next));
    },
  };
  return place;
}

/** What a promise rejects with, flattened for `toMatchObject`. */
export function refusal(promise: Promise<unknown>) {
  return promise.then(
    (value) => Promise.reject(new Error(`expected a failure, got ${JSON.stringify(value)}`)),
    (error) => ({ code: error.code, message: error.message, reason: error.details?.reason }),
  );
}
