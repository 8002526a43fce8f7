// A new image for an instance: snapshot, start, health check, and if that fails, the old image with the old data.
import { messageOf } from "../../wire/errors.js";
import type { Instance, StartRun } from "../instances/instance.js";
import { isGuest, type Launch } from "../instances/spec.js";
import { cancelRestart, halt } from "../instances/supervise.js";
import { audited, occasion, save, thin } from "./back-up.js";
import { markOf, SNAPSHOTS } from "./backup.js";
import { bringUp, settleBringUp } from "./bring-up.js";
import type { Data } from "./data.js";
import { healthProblem } from "./health.js";
import { adHocSeries } from "./series.js";

const SNAPSHOTS_KEPT = 2;
const QUIETLY = (): void => {};

/** From within its queue, with the server stopped. It ends with one image or the other running. */
export async function redeploy(
  data: Data,
  instance: Instance,
  to: Launch,
  signal: AbortSignal,
  run: (launch: Launch) => ReturnType<StartRun>,
): Promise<void> {
  const series = { ...adHocSeries(instance.spec, SNAPSHOTS), cold: false };
  const when = occasion(data, "update", { name: "before-update", force: true });
  try {
    const saving = save(data, instance, series, when, { signal, progress: QUIETLY });
    const snapshot = await audited(data, instance, series, when, saving);
    data.ledgers.update(instance.record.lineage, series, { last: markOf(snapshot) });
    instance.note({ redeploy: { snapshot, to } });
  } catch (error) {
    signal.throwIfAborted();
    await settleBringUp(data, instance);
    reject(instance, to, `no snapshot could be taken first: ${messageOf(error)}`);
  }
  const { redeploy: begun } = instance.progress;
  if (begun) {
    await run(to).catch((error: unknown) => {
      signal.throwIfAborted();
      instance.note({ redeploy: { ...begun, failure: messageOf(error) } });
    });
    await settleRedeploy(data, instance, signal);
  }
  if (!instance.current && instance.wanted) await run(instance.wanted);
}

/** After a crash the new image is judged as it is found, since it may have been serving for long. */
export async function settleRedeploy(data: Data, instance: Instance, signal: AbortSignal): Promise<void> {
  const { redeploy: begun } = instance.progress;
  if (!begun) return;
  const { snapshot, to } = begun;
  const cutShort = !instance.current || instance.stopping !== undefined;
  const failure = begun.failure ?? (cutShort ? "" : await healthProblem(instance, signal));
  if (failure === undefined) {
    instance.update({ deployed: to });
    data.core.events.publish("instance.updated", instance.id, isGuest(to) ? to.image : "");
  } else {
    instance.note({ redeploy: { ...begun, failure } });
    cancelRestart(instance);
    await halt(instance, signal, true);
    // One that was cut short has not failed, and is tried again at the next start.
    if (failure) reject(instance, to, failure);
    await bringUp(data, instance, [snapshot], { signal, progress: QUIETLY });
    if (failure && !instance.stopping) instance.update({ desired: "running", restarts: 0 });
  }
  instance.note({ redeploy: undefined });
  const series = { storage: SNAPSHOTS, set: "" };
  thin(data, instance, series, (all) => all.filter(({ cause }) => cause === "update").slice(0, -SNAPSHOTS_KEPT)).catch(
    (err: unknown) => data.core.log.warn({ subject: instance.id, err }, "could not remove old snapshots"),
  );
}

function reject(instance: Instance, launch: Launch, problem: string): void {
  const rejection = `the image ${isGuest(launch) ? `"${launch.image}"` : ""} was rolled back, as ${problem}`;
  instance.update({ rejected: launch, rejection });
  instance.console.say(rejection);
  instance.parts.core.events.publish("instance.rolled_back", instance.id, rejection);
}
