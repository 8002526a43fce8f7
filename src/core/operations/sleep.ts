// Carrying out the sleep policy.
import { mainTagOf } from "../../wire/commands.js";
import { messageOf } from "../../wire/errors.js";
import { AGENT } from "../authority/principal.js";
import type { Core } from "../parts.js";
import { canGiveWay, dueRest, type Rest, type Standing } from "../sleep-policy.js";
import type { Workload } from "../workload.js";
import { suspend } from "./pause.js";

export function standingOf({ record, activity, load, statusSince }: Workload): Standing {
  const idleMs = Math.min(activity.idleMs, load.idleMs);
  return { policy: record.spec.sleep, status: record.status, idleMs, dwellMs: performance.now() - statusSince };
}

export async function runsMain({ tether, record }: Workload): Promise<boolean> {
  const main = mainTagOf(record.spec.labels);
  return ((await tether?.guest.commands.list()) ?? []).some(({ tag, running }) => running && tag === main);
}

/** Puts a workload to rest, if the policy still says so once its guest has been asked. `pressed` is for want of memory. */
export async function restIfIdle(core: Core, workload: Workload, pressed: boolean): Promise<void> {
  const due = (): Rest | undefined => {
    const standing = standingOf(workload);
    return pressed && canGiveWay(standing) ? "asleep" : dueRest(standing);
  };
  await consultGuest(core, workload);
  // One that is about to be removed would otherwise sleep for ever.
  if (workload.record.spec.ephemeral && workload.tether && !(await runsMain(workload))) return;
  if (!due()) return;
  await core.changes.apply({ caller: AGENT, operation: "sleep", subject: workload.id }, async (context) => {
    const target = core.registry.find(workload.id) === workload ? due() : undefined;
    // A request that got in before its packets were held would lie unanswered, with nothing left to wake it.
    const stillWanted = async (): Promise<boolean> => {
      const [traffic] = await Promise.all([core.networks.traffic(), consultGuest(core, workload, context.signal)]);
      workload.load.note(workload.link && traffic.get(workload.link.slot));
      return due() !== undefined;
    };
    if (!target || !(await suspend(core, workload, target, context, stillWanted))) return;
    context.announce(`sandbox.${target}`, workload.id, pressed ? "the host is short of memory" : "");
  });
}

/** Only the guest knows of a quiet command or a quiet connection. One that does not say is taken to be busy. */
async function consultGuest(core: Core, { id, tether, load }: Workload, signal?: AbortSignal): Promise<void> {
  if (!tether) return;
  const { channel, lifecycle } = tether.guest;
  const unknown = (error: unknown): number => {
    if (channel.isOpen)
      core.log.warn({ subject: id, reason: messageOf(error) }, "could not ask a guest whether it is idle");
    return 0;
  };
  load.touch(channel.hasRelayClients ? 0 : await lifecycle.quietMs(signal).catch(unknown));
}
