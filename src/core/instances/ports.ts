// How players reach an instance, and whether there are any.
import { isDeepStrictEqual } from "node:util";
import { AGENT } from "../authority/principal.js";
import { update } from "../operations/update.js";
import type { Instance } from "./instance.js";

/** A container or VM has a link for all this. */
export function runsOnHost({ record }: Instance): boolean {
  const { driver } = record.launched ?? record.spec.launch ?? {};
  return driver === "process" || driver === "compose";
}

/** Opens, holds or frees the ports of a server on the host, as its state demands. */
export async function admitVisitors(instance: Instance, knocked: () => void): Promise<void> {
  const { state, launched, spec } = instance.record;
  const ports = (runsOnHost(instance) && (launched ?? spec.launch)?.ports) || [];
  const admission = state === "asleep" ? "holding" : "open";
  const wanted = state === "stopped" || state === "crashed" ? [] : ports;
  if (instance.doorway && !isDeepStrictEqual(instance.doorway.ports, wanted)) {
    await instance.doorway.close();
    instance.doorway = undefined;
  }
  if (wanted.length === 0) return instance.parts.doorways.closeLeft(instance.id);
  if (!instance.doorway) instance.doorway = await instance.parts.doorways.open(instance.id, wanted, admission, knocked);
  // What woke it stays held until it is ready.
  else await (state === "starting" ? instance.doorway.makeWay() : instance.doorway.admit(admission));
}

/** A container or VM sleeps as any workload does. */
export async function applySleepPolicy({ parts: { core }, id, spec }: Instance): Promise<void> {
  const { record } = core.registry.find(id) ?? {};
  if (record?.kind !== "instance" || record.spec.sleep.sleepAfterSec === spec.sleepAfterSec) return;
  await update(core, AGENT, id, { sleep: { sleepAfterSec: spec.sleepAfterSec } });
}

/** Whether a server on the host has been empty for that long. One that does not say is taken to have players. */
export async function hasBeenEmpty({ doorway, spec, parts, load }: Instance, ms: number): Promise<boolean> {
  const visitors = await doorway?.visitors();
  const players =
    spec.queryPort && (await parts.games.players(spec.queryPort, AbortSignal.timeout(5000)).catch(() => 1));
  load.touch(!visitors || visitors.connections > 0 || players ? 0 : visitors.quietMs);
  return load.idleMs >= ms;
}
