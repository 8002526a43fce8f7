// What a workload needs from outside whenever it starts to run again: its network, the time, its secrets, and a wake.
import type { Guest } from "../../channel/guest.js";
import { within } from "../../wire/deadline.js";
import { messageOf } from "../../wire/errors.js";
import { parsePolicy } from "../../wire/network.js";
import type { Machine } from "../driver.js";
import type { Admission, LinkRules } from "../network.js";
import type { Core } from "../parts.js";
import { readSecret } from "../secrets.js";
import { isResting } from "../sleep-policy.js";
import type { SandboxSpec } from "../spec.js";
import type { Status, Workload } from "../workload.js";

const HELD_POLL_MS = 100;

function admissionFor(status: Status): Admission {
  if (isResting(status)) return "holding";
  return status === "running" || status === "pending" ? "open" : "refusing";
}

export function linkRules({ network, ports }: SandboxSpec, status: Status): LinkRules {
  const policy = parsePolicy(network);
  const allow = policy.is === "allow" ? { names: policy.names, ranges: policy.ranges } : undefined;
  return { allow, ports, admission: admissionFor(status) };
}

/** Lets packets in, holds them or refuses them, as its status demands. A router that is down is told later. */
export async function alignLink(core: Core, { id, link, record }: Workload): Promise<void> {
  await link
    ?.govern({ admission: admissionFor(record.status) })
    .catch((err: unknown) => core.log.warn({ subject: id, err }, "could not update a workload's network"));
}

/** A workload is better off running without its network than not at all. */
export async function plugIn(core: Core, workload: Workload, { nic }: Machine): Promise<void> {
  if (!workload.link) return;
  workload.offline = nic ? undefined : "it has no network, as its memory was saved without a network device";
  if (!nic) return;
  await workload.link.plug(nic).catch((err: unknown) => {
    core.log.warn({ subject: workload.id, err }, "could not connect a workload's network");
    workload.offline = `it has no network: ${messageOf(err)}`;
  });
}

/** The request has left when this returns its promise, and the guest is done with it before it reads on. */
export function refresh(core: Core, workload: Workload, guest: Guest, signal?: AbortSignal): Promise<void> {
  if (!guest.lifecycle.isSupported) return Promise.resolve();
  const { secrets, user } = workload.record.spec;
  const values = Object.entries(secrets).flatMap(([name, secret]) => {
    try {
      return [{ name, value: readSecret(name, secret) }];
    } catch (error) {
      core.events.publish("sandbox.secret_failed", workload.id, messageOf(error));
      return [];
    }
  });
  return guest.refresh({ network: workload.link?.addresses, secrets: values, user }, signal);
}

/** Lets its commands go on, with the right time, address and secrets. */
export function thaw(core: Core, workload: Workload, guest: Guest, { ownsKernel }: Machine): void {
  if (!guest.channel.isOpen) return;
  refresh(core, workload, guest).catch((err: unknown) => {
    if (guest.channel.isOpen) core.log.warn({ subject: workload.id, err }, "could not refresh a guest");
  });
  if (ownsKernel) guest.thaw();
}

/**
 * Runs restore commands, and then lets packets in. It runs on whatever comes of them. With `all`, also those of
 * integrations that were not checkpointed, for a guest that has lost its processes.
 */
export async function restoreIntegrations(
  core: Core,
  workload: Workload,
  signal?: AbortSignal,
  all = false,
): Promise<void> {
  const lifecycle = workload.tether?.guest.lifecycle;
  const restore = async (): Promise<string | undefined> =>
    !lifecycle?.isSupported || (await lifecycle.wake(all, signal)) ? undefined : "see its IntegrationStatus";
  const failure = await whileHeld(core, workload, restore).catch(messageOf);
  if (failure && !signal?.aborted) core.events.publish("sandbox.restore_failed", workload.id, failure);
  await alignLink(core, workload);
}

/**
 * Packets stay held while an integration's commands run, since those may be stopping or starting the server. But a
 * command that has begun to use the network would wait for ever for its reply, so that lets them in.
 */
export async function whileHeld<T>(core: Core, { link }: Workload, work: () => Promise<T>): Promise<T> {
  if (!link) return work();
  const carried = (): Promise<number | undefined> =>
    core.networks.traffic().then(
      (all) => all.get(link.slot)?.bytes,
      () => undefined,
    );
  const before = link.isHolding ? carried() : undefined;
  const result = work();
  const hasEnded = (): Promise<boolean> =>
    within(
      { ms: HELD_POLL_MS, waitingFor: "" },
      result.catch(() => {}),
    ).then(
      () => true,
      () => false,
    );
  while (!(await hasEnded())) {
    if (before && (await carried()) === (await before)) continue;
    await link.govern({ admission: "open" }).catch(() => {});
    break;
  }
  return result;
}

/** Undoes all that a pause which did not come about has done to a running workload. */
export function carryOn(core: Core, workload: Workload, signal?: AbortSignal): Promise<void> {
  return workload.tether?.guest.lifecycle.prepared
    ? restoreIntegrations(core, workload, signal)
    : alignLink(core, workload);
}
