import { setTimeout as sleep } from "node:timers/promises";
import { abortingAt } from "../../wire/deadline.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import type { Instance } from "../instances/instance.js";
import { execute } from "./hooks.js";

/** A server with bad data often says that it is ready, and then dies. */
const STAYS_UP_MS = 1500;
const POLL_MS = 50;
const RETRY_MS = 500;

/** Resolves with why the current run is not healthy, or with undefined once it is. */
export async function healthProblem(instance: Instance, signal: AbortSignal): Promise<string | undefined> {
  const { exec, timeoutMs } = instance.spec.health;
  const { current } = instance;
  const isUp = (): boolean =>
    current !== undefined && instance.current === current && ["starting", "running"].includes(instance.record.state);
  let lacking = "it did not get ready";
  const watch = async (bounded: AbortSignal): Promise<void> => {
    while (isUp() && instance.record.state === "starting") await sleep(POLL_MS, undefined, { signal: bounded });
    if (isUp() && instance.record.detail) throw new HostlerError("timeout", instance.record.detail);
    while (isUp() && exec.length > 0) {
      lacking = await execute(instance, exec, bounded).then(
        () => "",
        (error: unknown) =>
          bounded.aborted && lacking.startsWith("its") ? lacking : `its health check failed: ${messageOf(error)}`,
      );
      if (!lacking) return;
      await sleep(RETRY_MS, undefined, { signal: bounded });
    }
  };
  try {
    await abortingAt({ ms: timeoutMs, waitingFor: "it", signal }, watch);
  } catch {
    signal.throwIfAborted();
    if (isUp()) return `${lacking}, within ${timeoutMs / 1000} s`;
  }
  for (let waited = 0; isUp() && waited < STAYS_UP_MS; waited += POLL_MS) await sleep(POLL_MS, undefined, { signal });
  if (isUp()) return undefined;
  await Promise.race([current?.recorded, sleep(RETRY_MS)]);
  const words = instance.console.lastWords();
  return (
    (instance.record.detail.replace(/; restarting in.*/, "") || "it did not start") + (words && `; it said: ${words}`)
  );
}
