// Starting, stopping and destroying. Each succeeds if the guest already is as wanted.
import { deadlineError } from "../../../wire/deadline.js";
import { HostlerError } from "../../../wire/errors.js";
import type { Client, Params } from "./client.js";
import { readConfig } from "./config.js";
import { guestPath, guestStatus } from "./guests.js";
import { type MarkedGuest, markerOf } from "./marker.js";
import { poll, throughOutage } from "./patience.js";
import { HOUR_MS, MINUTE_MS, runTask, type TaskResult, type TaskWork } from "./tasks.js";

const POWER_MS = 5 * MINUTE_MS;

export function startGuest(client: Client, vmid: number, work: TaskWork): Promise<TaskResult> {
  return power(client, vmid, "start", {}, work);
}

/** Fails with the reason `did_not_stop` if the guest is still up when the grace is over. */
export function shutDownGuest(client: Client, vmid: number, graceSeconds: number, work: TaskWork): Promise<TaskResult> {
  const timeoutMs = POWER_MS + graceSeconds * 1000;
  return power(client, vmid, "shutdown", { timeout: Math.ceil(graceSeconds) }, { ...work, timeoutMs });
}

/** Kills it, even during a shutdown. */
export async function stopGuest(client: Client, vmid: number, work: TaskWork): Promise<TaskResult> {
  const { isHighlyAvailable } = await guestStatus(client, vmid);
  const params = isHighlyAvailable ? {} : { "overrule-shutdown": true };
  return power(client, vmid, "stop", params, work);
}

/** Deletes a stopped guest with its volumes and snapshots, but not its backups. Refuses one that lacks the marker. */
export function destroyGuest(client: Client, { vmid, marker }: MarkedGuest, work: TaskWork): Promise<TaskResult> {
  const check = async (): Promise<void> => {
    const { config } = await readConfig(client, vmid, work.signal);
    if (markerOf(vmid, config) === marker) return;
    throw new HostlerError(
      "conflict",
      `guest ${vmid} does not bear our marker, so it was left alone; if it should go, destroy it in Proxmox`,
    );
  };
  const request = { method: "DELETE", path: guestPath(client, vmid), params: { purge: true } } as const;
  return runTask(
    client,
    { ...request, types: ["vzdestroy"], subject: vmid, timeoutMs: HOUR_MS, alreadySo: "no_guest", check },
    work,
  );
}

async function power(
  client: Client,
  vmid: number,
  verb: "start" | "shutdown" | "stop",
  params: Params,
  work: TaskWork,
): Promise<TaskResult> {
  const { timeoutMs = POWER_MS, signal } = work;
  const shouldRun = verb === "start";
  const delegated = shouldRun ? "hastart" : "hastop";
  const result = await runTask(
    client,
    {
      method: "POST",
      path: `${guestPath(client, vmid)}/status/${verb}`,
      params,
      types: [`vz${verb}`, delegated],
      subject: vmid,
      timeoutMs,
      alreadySo: shouldRun ? "running" : "stopped",
    },
    work,
  );
  if (result.task?.type !== delegated) return result;
  // That task only filed a request with the HA manager.
  const isDone = await poll(client, { ms: timeoutMs, signal }, async () => {
    const { isRunning } = await throughOutage(client, () => guestStatus(client, vmid, signal), signal);
    return isRunning === shouldRun || undefined;
  });
  if (!isDone) throw deadlineError({ ms: timeoutMs, waitingFor: `the HA manager's ${verb} of guest ${vmid}` });
  return result;
}
