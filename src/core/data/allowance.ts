import { HostlerError } from "../../wire/errors.js";
import type { Principal } from "../authority/principal.js";
import type { Instance } from "../instances/instance.js";
import type { Data } from "./data.js";

const WINDOWS_MS = { hour: 3_600_000, day: 86_400_000 };

/** Counts a request of the hub's or the guest's against what that may ask for. The count outlasts the agent. */
export function ration(
  { ledgers }: Data,
  { record, id }: Instance,
  { door }: Principal,
  what: string,
  quotas: Partial<typeof WINDOWS_MS>,
): void {
  const [now, key] = [Date.now(), `${door === "guest" ? door : "hub"} ${what}`];
  const times = (ledgers.of(record.lineage).requests[key] ?? []).filter((at) => Math.abs(now - at) < WINDOWS_MS.day);
  for (const [window, most] of Object.entries(quotas) as [keyof typeof WINDOWS_MS, number][]) {
    const freeAt = (times.at(-most) ?? 0) + WINDOWS_MS[window];
    if (freeAt <= now) continue;
    const retryAfterSec = `${Math.ceil((freeAt - now) / 1000)}`;
    const message = `at most ${most} ${what} of "${id}" can be asked for each ${window}; try again in ${retryAfterSec} s`;
    throw new HostlerError("limit_exceeded", message, { details: { retryAfterSec } });
  }
  ledgers.change(record.lineage, ({ requests }) => Object.assign(requests, { [key]: [...times, now] }));
}
