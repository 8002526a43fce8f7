// Hosts' events reach whoever watches, at any hub process, on subjects that no host may use.
import type { Msg, NatsConnection } from "@nats-io/transport-node";
import { publishQuietly } from "../broker/broker.js";
import { onAbort } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { Inbox } from "../wire/inbox.js";
import { limits } from "../wire/limits.js";
import type { PolledEvent } from "../wire/poll.js";
import { isTeamName } from "../wire/teams.js";
import type { Hub } from "./parts.js";
import type { HostAddress } from "./store/hosts.js";
import { teamOn } from "./store/workloads.js";

const SUBJECT = "hostler.events";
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
      publishQuietly(switchboard.connection, `${SUBJECT}.${team}`, JSON.stringify({ ...event, host: host.id }));
  }
}

/** By team. */
type Watchers = Map<string, Set<Inbox<FleetEvent>>>;

const watchersAt = new WeakMap<NatsConnection, Watchers>();

/** All share one subscription, since the broker allows a connection only so many. */
function watchersOn(connection: NatsConnection): Watchers {
  const known = watchersAt.get(connection);
  if (known) return known;
  const watchers: Watchers = new Map();
  const deliver = (message: Msg): void => {
    for (const inbox of watchers.get(message.subject.slice(SUBJECT.length + 1)) ?? []) {
      if (inbox.size < MOST_UNREAD) inbox.push(message.json());
      else inbox.end(new HostlerError("limit_exceeded", `fell ${MOST_UNREAD} events behind; list, then watch again`));
    }
  };
  const { closed } = connection.subscribe(`${SUBJECT}.*`, {
    callback: (error, message) => void (error || deliver(message)),
  });
  void closed.then(() => {
    watchersAt.delete(connection);
    const lost = new HostlerError("agent_unreachable", "the hub has lost its broker; list, then watch again");
    for (const inboxes of watchers.values()) for (const inbox of inboxes) inbox.end(lost);
  });
  watchersAt.set(connection, watchers);
  return watchers;
}

/** Begins with a `watching` event. */
export async function* watch(
  { switchboard: { connection } }: Hub,
  team: string,
  signal: AbortSignal,
): AsyncGenerator<FleetEvent> {
  const [watchers, inbox] = [watchersOn(connection), new Inbox<FleetEvent>()];
  const inboxes = watchers.get(team) ?? new Set();
  if (inboxes.size >= limits.teamWatchers)
    throw new HostlerError("limit_exceeded", `a team has at most ${limits.teamWatchers} watchers of events; end some`);
  inbox.push({ type: "watching", subject: "", at: Date.now(), detail: "", host: "" });
  watchers.set(team, inboxes.add(inbox));
  const stopListening = onAbort(signal, () => inbox.end());
  try {
    await connection.flush();
    yield* inbox;
  } finally {
    stopListening();
    inboxes.delete(inbox);
  }
}
