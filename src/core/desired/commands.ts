// What callers can ask about desired state, besides applying it.

import type { Principal } from "../authority/principal.js";
import type { Data } from "../data/data.js";
import { targetNamed } from "../data/retire.js";
import type { Instance } from "../instances/instance.js";
import type { Reconciler } from "./reconciler.js";
import type { Held } from "./sources.js";
import type { Desired } from "./step.js";

/** Who is asking, and of what. */
interface Asking {
  data: Data;
  reconciler: Reconciler;
  caller: Principal;
}

/** The owner's own files are not the hub's to read, so it is not shown what they change. */
export function listHeld({ data, reconciler, caller }: Asking): Held[] {
  const seesAll = data.core.authority.allows(caller, "read-configuration");
  return reconciler.held().map((held) => (seesAll || held.source === "hub" ? held : { ...held, changes: [] }));
}

export async function approveHeld(
  { data, reconciler, caller }: Asking,
  target: string,
  confirmed: boolean,
): Promise<void> {
  const held = reconciler.heldFor(target);
  const reasons = held.concerns.map(({ reason }) => reason).join("; ");
  data.core.authority.authorise(caller, "overwrite", {
    kind: "data",
    id: `the change to "${held.id}" (${reasons})`,
    job: `approve ${target}`,
    confirmed,
  });
  return reconciler.approve(caller, held);
}

export async function removeStorage(
  { data, reconciler, caller }: Asking,
  target: string,
  confirmed: boolean,
): Promise<void> {
  const { id } = targetNamed(data, target).spec;
  data.core.authority.authorise(caller, "overwrite", {
    kind: "data",
    id: `removing the storage "${id}"`,
    job: `decommission ${id}`,
    confirmed,
  });
  await reconciler.forgetStorage(id);
  data.audit.note({ actor: caller.door, action: "remove storage", target: id, outcome: "done" });
}

/** The owner expects a start to use the file as it is now. A bad one matters only if the instance is not known without it. */
export function asConfigured(
  { data: { core, instances }, reconciler, caller }: Asking,
  id: string,
  configured: () => Desired,
): Instance {
  try {
    if (core.authority.allows(caller, "read-configuration"))
      reconciler.apply(caller, configured(), { source: "config", edited: true, only: id });
  } catch (error) {
    const known = instances.find(id);
    if (!known) throw error;
    known.console.say('the configuration has a mistake, so the last good one is used; see "hostler reload"');
  }
  return instances.get(id);
}
