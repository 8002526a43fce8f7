// Commands and files change nothing that the core records, so they bypass the journal. They do count as activity.
import type { Guest } from "../../channel/guest.js";
import { within } from "../../wire/deadline.js";
import type { Core } from "../parts.js";
import { notRunning } from "./tether.js";

const CHANGE_WAIT_MS = 10 * 60_000;

export async function withGuest<T>(
  core: Core,
  id: string,
  signal: AbortSignal,
  work: (guest: Guest) => Promise<T>,
): Promise<T> {
  const end = core.registry.get(id).activity.begin();
  try {
    return await work(await settledGuest(core, id, signal));
  } finally {
    end();
  }
}

export async function* streamFromGuest<T>(
  core: Core,
  id: string,
  signal: AbortSignal,
  work: (guest: Guest) => AsyncIterable<T>,
): AsyncGenerator<T, void> {
  const end = core.registry.get(id).activity.begin();
  try {
    yield* work(await settledGuest(core, id, signal));
  } finally {
    end();
  }
}

/** Waits out a change that is under way, such as a start, a snapshot or an adoption. */
async function settledGuest(core: Core, id: string, signal: AbortSignal): Promise<Guest> {
  for (let change = core.queues.pending(id); change; change = core.queues.pending(id)) {
    await within({ ms: CHANGE_WAIT_MS, waitingFor: `a change to the sandbox "${id}" to end`, signal }, change);
  }
  const { tether, record } = core.registry.get(id);
  if (!tether) throw notRunning(id, record.status, record.detail);
  return tether.guest;
}
