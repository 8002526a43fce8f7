// Showing the owner the secrets that open the backups.
import type { Principal } from "../authority/principal.js";
import { listBackups } from "./catalogue.js";
import type { Data } from "./data.js";

const TELL_TARGETS_MS = 120_000;

/** It can be had once. With `renew` it is a new one. */
export async function takeRecoveryCode(data: Data, caller: Principal, renew: boolean): Promise<string> {
  const { core, repositories, audit } = data;
  const code = await repositories.takeRecoveryCode(renew);
  if (renew) core.events.publish("backup.code_renewed", "");
  audit.note({
    actor: caller.door,
    action: `${renew ? "renew" : "show"} recovery code`,
    target: "",
    outcome: "done",
  });
  // A target learns of a new code with its next use.
  if (renew) await listBackups(data, AbortSignal.timeout(TELL_TARGETS_MS)).catch(() => {});
  return code;
}

/** For an owner who wants to use plain restic. */
export async function backupKey(data: Data, storage: string, signal: AbortSignal): Promise<string> {
  return data.targets.use(storage, (place) => data.repositories.passwordOf(storage, place, signal));
}
