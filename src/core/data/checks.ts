// Checking the backups on a target, and what came of that last.

import { messageOf } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import { factOf } from "../facts.js";
import { SNAPSHOTS } from "./backup.js";
import type { Data } from "./data.js";
import { targetNamed } from "./retire.js";

export interface CheckRecord {
  at: number;
  problem: string;
}

export function lastCheckOf({ core }: Data, storage: string): CheckRecord | undefined {
  return factOf<CheckRecord>(core.store, `check:${storage}`).get();
}

export function recordCheck({ core }: Data, storage: string, problem: string): void {
  factOf<CheckRecord>(core.store, `check:${storage}`).put({ at: Date.now(), problem });
}

/** A check that somebody has asked for. */
export async function checkBackups(data: Data, caller: Principal, storage: string, readPercent: number): Promise<void> {
  data.core.authority.admit(caller, "backup");
  const id = storage === SNAPSHOTS ? storage : targetNamed(data, storage).spec.id;
  return checkStorage(data, id, Math.min(100, readPercent));
}

/** Checks the backups on a target, and only if they are whole, frees the space of those that have expired. */
export function checkStorage(data: Data, storage: string, readPercent: number): Promise<void> {
  const { core, custodians } = data;
  return core.queues.run(`check:${storage}`, async (signal) => {
    try {
      for (const custodian of custodians) {
        if ((await custodian.list(storage, signal)).length === 0) continue;
        await custodian.check(storage, readPercent, signal);
        await custodian.prune(storage, signal);
      }
      recordCheck(data, storage, "");
    } catch (error) {
      signal.throwIfAborted();
      recordCheck(data, storage, `its check failed: ${messageOf(error)}`);
      core.events.publish("storage.damaged", storage, messageOf(error));
      throw error;
    }
  });
}
