// Hosts' events reach whoever watches, at any hub process, on subjects that no host may use.
import { publishQuietly } from "../doors/nats/broker.js";
import { onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { Inbox } from "../wire/inbox.js";
import type { PolledEvent } from "../wire/poll.js";
import { isTeamName } from "../wire/teams.js";
import type { Hub } from "./parts.js";
import type { HostAddress } from "./store/hosts.js";
import { teamOn } from "./store/workloads.js";

const MOST_UNREAD = 10_000;

export type FleetEvent = Omit<PolledEvent, "team"> & { host: string };

export async function announce(
  { database, switchboard }: Hub,
  host: HostAddress,
  events: PolledEvent[],
): Promise<void> {
  // One that lived and ended between two polls was never in an inventory.
  const ended = events.filter(({ type }) => type === "sandbox.destroyed").map(({ subject }) => subject);
  if (ended.length > 0) {
    const unreported = database.deleteFrom("workloads").where("host", "=", host.id).where("lease", ">", 0);
    await unreported.where("claimed", "=", 0).where("id", "in", ended).execute();
  }
  for (const { team: reported, ...event } of events) {
    const team = teamOn(host, reported);
    if (team && isTeamName(team))
      publishQuietly(switchboard.connection, `hostler.events.${team}`, JSON.stringify({ ...event, host: host.id }));
  }
}

/** Begins with a `watching` event. */
export async function* watch(
  { switchboard: { connection } }: Hub,
  team: string,
  signal: AbortSignal,
): AsyncGenerator<FleetEvent> {
  const inbox = new Inbox<FleetEvent>();
  inbox.push({ type: "watching", subject: "", at: Date.now(), detail: "", host: "" });
  const subscription = connection.subscribe(`hostler.events.${team}`, {
    callback: (error, message) => {
      if (error) inbox.end(error);
      else if (inbox.size < MOST_UNREAD) inbox.push(JSON.parse(message.string()));
      else inbox.end(new HostlerError("limit_exceeded", `fell ${MOST_UNREAD} events behind; list, then watch again`));
    },
  });
  void subscription.closed.then(() =>
    inbox.end(new HostlerError("agent_unreachable", "the hub has lost its broker; list, then watch again")),
  );
  const stopListening = onAbort(signal, () => inbox.end());
  try {
    await connection.flush();
    yield* inbox;
  } finally {
    stopListening();
    subscription.unsubscribe();
  }
}
