// For callers that give up on a create or a fork, and cannot know how far it had come.
import { within } from "../../wire/deadline.js";
import { HostlerError, invalid } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import type { Core } from "../parts.js";
import { destroy } from "./destroy.js";

const UNDO = { ms: 20_000, waitingFor: "a cancelled create to be undone" };

/** Cancels this caller's request, or destroys what it made. Returns the ids that are now free. */
export async function abandon(core: Core, caller: Principal, wanted: string): Promise<string[]> {
  if (!wanted) throw invalid("give the request_id of the create or fork to abandon");
  const isWanted = ({ id, requestId }: { id: string; requestId?: string | undefined }): boolean =>
    requestId === wanted || id === wanted;
  const isCallers = (door: string, team: string | undefined): boolean => door === caller.door && team === caller.team;

  // Both lists are made before anything is awaited: the same request, sent again meanwhile, must be left alone.
  const underWay = core.creations
    .all()
    .filter((each) => isWanted(each) && isCallers(each.caller.door, each.caller.team));
  const made = core.registry
    .sandboxes()
    .map(({ record }) => record)
    .filter((record) => record.status !== "pending" && isWanted(record) && isCallers(record.createdBy, record.team));
  for (const { controller } of underWay) controller.abort(new HostlerError("cancelled", "the caller has given up"));
  await Promise.all([
    within(UNDO, Promise.all(underWay.map(({ ended }) => ended))),
    ...made.map(({ id }) => destroy(core, caller, id, true, "its caller gave up")),
  ]);
  const ids = new Set([...underWay, ...made].map(({ id }) => id));
  return [...ids].filter((id) => id && !core.registry.find(id));
}

/** A cancelled create keeps its name until it is undone. Whoever wants that name next waits for it. */
export async function awaitAbandonedName(core: Core, name: string, signal: AbortSignal): Promise<void> {
  const holder = core.registry.find(core.registry.idOf(name));
  const first = holder && core.creations.all().find(({ id }) => id === holder.id);
  if (first?.controller.signal.aborted) await within({ ...UNDO, signal }, first.ended);
}
