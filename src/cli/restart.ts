// Carrying on while the agent restarts.
import { Hostler } from "../sdk/hostler.js";
import { abortingAt, until } from "../wire/deadline.js";
import { hasCode } from "../wire/errors.js";

/** Enough for a release to hang and be rolled back. */
const RESTART_MS = 120_000;

/**
 * Resolves when the agent answers `ask`, which must be a call that a hub passes on to it. It starts none: the last may
 * have been stopped on purpose, or be a service.
 */
export async function untilAgentIsBack(
  signal: AbortSignal,
  ask: (hostler: Hostler, signal: AbortSignal) => Promise<object>,
  host?: string,
): Promise<void> {
  const hostler = new Hostler({ autoStart: false, host });
  const deadline = { ms: RESTART_MS, waitingFor: "the agent to come back", code: "agent_unreachable", signal } as const;
  await abortingAt(deadline, (bounded) =>
    until({ ...deadline, signal: bounded }, () => ask(hostler, bounded).catch(unlessAway)),
  ).finally(() => hostler.close());
}

/** Repeats a call about an update, which must be safe to repeat, for as long as it loses the agent of `host`. */
export async function acrossRestarts<T>(
  signal: AbortSignal,
  call: (hostler: Hostler) => Promise<T>,
  host?: string,
): Promise<T> {
  for (;;) {
    const hostler = new Hostler({ autoStart: false });
    try {
      return await call(hostler);
    } catch (error) {
      unlessAway(error);
    } finally {
      hostler.close();
    }
    await untilAgentIsBack(signal, ({ rpc }, bounded) => rpc.updates.getUpdateStatus({}, { signal: bounded }), host);
  }
}

export function unlessAway(error: unknown): undefined {
  if (!hasCode(error, "agent_unreachable", "host_draining")) throw error;
  return undefined;
}
