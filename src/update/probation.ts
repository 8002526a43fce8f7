// What an agent may do while it can still be rolled back. A rollback must never forget something that really happened.

import type { Operation } from "../core/authority/authority.js";
import { AGENT, type Principal } from "../core/authority/principal.js";
import { migrations } from "../core/migrations.js";
import { HostlerError } from "../wire/errors.js";
import type { Fallback } from "./fallback.js";
import type { Trial } from "./slots.js";

/** Every start does these, and the old version will do them again. */
const TAKING_OVER: readonly Operation[] = ["reconcile", "supervise", "apply"];
/** The old version learns of these from the drivers. */
const REDISCOVERED: readonly Operation[] = ["wake", "resume"];

export function admitOnTrial(trial: Trial, fallback: Fallback, caller: Principal, operation: Operation): void {
  if (caller === AGENT && TAKING_OVER.includes(operation)) return;
  if (trial.schema === migrations.length) fallback.note("worked");
  else if (caller !== AGENT && !REDISCOVERED.includes(operation)) {
    const why = `version ${trial.version} has migrated the state and is on trial, so a rollback would forget this change`;
    throw new HostlerError("host_draining", `${why}; try again in ${trial.healthWindowMs / 1000} s`);
  }
}
