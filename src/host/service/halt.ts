import { existsSync } from "node:fs";
import { AGENT } from "../../core/authority/principal.js";
import type { Instance } from "../../core/instances/instance.js";
import type { Instances } from "../../core/instances/instances.js";
import { attach, cancelRestart, change, halt } from "../../core/instances/supervise.js";
import type { Notifier } from "../../linux/notify.js";
import { LONGEST_TIMER_MS } from "../../wire/deadline.js";
import { HOST_STOPPING_PATH } from "./files.js";

/** Gives each server its graceful stop, and leaves it wanted, so that the next boot starts it. */
export async function haltServersIfHostStops(instances: Instances, notifier: Notifier): Promise<void> {
  if (!existsSync(HOST_STOPPING_PATH)) return;
  await notifier.takingTime("stopping servers, as the host is going down", async () => {
    // A failure has been logged, and must not cut the others short.
    await Promise.allSettled(instances.all().map(haltUntilBoot));
  });
}

function haltUntilBoot(instance: Instance): Promise<void> {
  // A stop overtakes a backup or an update, which might take longer than the host waits.
  return change(instance, AGENT, "stop", async (signal) => {
    await attach(instance, signal);
    // Nothing starts an instance whose restart is pending, and this one never comes.
    cancelRestart(instance);
    instance.backOff = setTimeout(() => {}, LONGEST_TIMER_MS).unref();
    await halt(instance, signal);
  });
}
