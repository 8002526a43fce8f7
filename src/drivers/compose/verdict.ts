import type { Exit } from "../../core/instances/runner.js";
import type { Container, Member } from "./listing.js";

/**
 * How the run ended, or undefined while it goes on. During a stop the first exit is no end: the others still have
 * their time to save.
 */
export function verdict(members: Member[], seen: Container[], stopping: boolean): Exit | undefined {
  const states = members.map(({ id, service }) => ({ service, state: seen.find((other) => other.id === id) }));
  const anyLive = states.some(({ state }) => state?.live);
  if (stopping && anyLive) return undefined;
  // The first to fail is the likeliest cause of the others.
  const [failed] = states
    .filter(({ state }) => !state || (!state.live && state.code))
    .sort((a, b) => (a.state?.finishedAt ?? 0) - (b.state?.finishedAt ?? 0));
  if (!failed) return anyLive ? undefined : { code: 0 };
  const { service, state } = failed;
  if (!state) return { detail: `the container of service ${service} was removed` };
  const how = state.outOfMemory ? "ran out of memory" : `exited with code ${state.code}`;
  return { code: state.code, detail: `service ${service} ${how}` };
}
