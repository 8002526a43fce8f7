// Commands and files change nothing that the core records, so they bypass the journal. They do count as activity.

import type { Duplex } from "node:stream";
import type { Guest } from "../../channel/guest.js";
import { connectInside } from "../../channel/tcp.js";
import { within } from "../../wire/deadline.js";
import { formatAddress } from "../../wire/ipv4.js";
import { LOOPBACK } from "../../wire/network.js";
import type { Grant } from "../authority/authority.js";
import { AGENT } from "../authority/principal.js";
import type { Core } from "../parts.js";
import { isResting } from "../sleep-policy.js";
import type { Tether, Workload } from "../workload.js";
import { notRunning } from "./tether.js";
import { resumeOnDemand, resumesOnDemand, wakeOnDemand } from "./wake.js";

const CHANGE_WAIT_MS = 10 * 60_000;

function beginUse(core: Core, { id, mayWake }: Grant): (() => void) | undefined {
  const { activity } = core.registry.get(id);
  return mayWake ? activity.begin() : undefined;
}

export async function withGuest<T>(
  core: Core,
  grant: Grant,
  signal: AbortSignal,
  work: (guest: Guest) => Promise<T>,
): Promise<T> {
  const end = beginUse(core, grant);
  try {
    return await work((await settledTether(core, grant, signal)).guest);
  } finally {
    end?.();
  }
}

export async function* streamFromGuest<T>(
  core: Core,
  grant: Grant,
  signal: AbortSignal,
  work: (guest: Guest) => AsyncIterable<T>,
): AsyncGenerator<T, void> {
  const end = beginUse(core, grant);
  try {
    yield* work((await settledTether(core, grant, signal)).guest);
  } finally {
    end?.();
  }
}

/** Lends a connection to a port in the guest, and the address and port by which the guest knows itself. */
export function withPort(
  core: Core,
  grant: Grant,
  port: number,
  signal: AbortSignal,
  work: (socket: Duplex, authority: string) => Promise<void>,
): Promise<void> {
  return withGuest(core, grant, signal, async (guest) => {
    const address = core.registry.get(grant.id).link?.addresses?.address;
    const own = address === undefined ? [] : [formatAddress(address)];
    const socket = await connectInside(guest.channel, [LOOPBACK, "::1", ...own], port, signal);
    await work(
      socket.on("error", () => {}),
      `${own[0] ?? LOOPBACK}:${port}`,
    ).finally(() => socket.destroy());
  });
}

function rouse(core: Core, workload: Workload): Promise<void> | undefined {
  if (isResting(workload.record.status)) return wakeOnDemand(core, AGENT, workload, "a call came for it");
  return resumesOnDemand(workload) ? resumeOnDemand(core, AGENT, workload) : undefined;
}

/** Waits out a change that is under way, such as a start, a snapshot or an adoption. With `waking`, it ends a sleep. */
export async function settledTether(
  core: Core,
  grant: Grant,
  signal: AbortSignal,
  waking = grant.mayWake,
): Promise<Tether> {
  const { id } = grant;
  for (;;) {
    core.authority.confirm(grant);
    const workload = core.registry.get(id);
    const { tether, record } = workload;
    const change = (waking ? rouse(core, workload) : undefined) ?? core.queues.pending(id);
    if (change)
      await within({ ms: CHANGE_WAIT_MS, waitingFor: `a change to the sandbox "${id}" to end`, signal }, change);
    else if (tether) return tether;
    else throw notRunning(id, record.status, record.detail);
  }
}
