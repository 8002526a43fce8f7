// mvm's requests, to a guest and from one.
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { GuestRequest, GuestResponse } from "../../wire/lifecycle.js";
import { GUEST, type Principal } from "../authority/principal.js";
import type { Core } from "../parts.js";
import { isResting } from "../sleep-policy.js";
import type { Workload } from "../workload.js";
import { thaw } from "./surroundings.js";
import { settledTether, withGuest } from "./use.js";
import { wakeOnDemand } from "./wake.js";

/** A question neither wakes a workload nor keeps it awake, so that monitoring does not. Anything else does both. */
export async function askLifecycle(
  core: Core,
  caller: Principal,
  workload: Workload,
  request: GuestRequest,
  signal: AbortSignal,
): Promise<GuestResponse> {
  const grant = core.authority.authorise(caller, "exec", { kind: "workload", id: workload.id });
  if (typeof request === "string" && request !== "Wake") {
    const { guest } = await settledTether(core, grant, signal, false);
    return (await guest.lifecycle.ask(request, false, signal)).response;
  }
  // Waking it has run its restore commands, which must not run twice.
  const resting = request === "Wake" && isResting(workload.record.status);
  if (resting) await wakeOnDemand(core, caller, workload, "a Wake request");
  return withGuest(core, grant, signal, async (guest) => {
    if (resting) return { WakeAck: { success: guest.lifecycle.wokeWell } };
    if (request === "Wake" && workload.tether) thaw(core, workload, guest, workload.tether.machine);
    return (await guest.lifecycle.ask(request, false, signal)).response;
  });
}

/** One of another tenant's looks exactly like one that does not exist. */
export function findPeer(
  core: Core,
  asker: Workload,
  wanted: { tenant: string; pool: string; reference: string },
): Workload {
  const { tenant } = asker.record.spec;
  if (!tenant)
    throw new HostlerError("forbidden", "this workload has no tenant, so it has no peers; create it with one");
  const peer = core.registry.find(core.registry.idOf(wanted.reference));
  const { spec } = peer?.record ?? {};
  if (peer && wanted.tenant === tenant && spec?.tenant === tenant && spec.pool === wanted.pool) return peer;
  throw new HostlerError("sandbox_not_found", "instance not found");
}

/** Resolves with why it does not run, if it does not. */
export async function wakePeer(core: Core, asker: Workload, peer: Workload): Promise<string | undefined> {
  // Two that wake each other from their restore commands must not wait for each other.
  if (peer.waking && peer.record.status === "running") return undefined;
  const problem = await wakeOnDemand(core, GUEST, peer, `${asker.id} asked for it`).then(() => undefined, messageOf);
  const { status } = peer.record;
  return status === "running" ? undefined : (problem ?? `it is ${status}, and only its owner can resume it`);
}
