// The hub's side of the poll. A host is known by the subject that the broker let it use, and can change only its own rows.
import type { Msg, NatsConnection } from "@nats-io/transport-node";
import type { Updateable } from "kysely";
import { publishQuietly } from "../broker/broker.js";
import { HostlerError, hasCode, messageOf } from "../wire/errors.js";
import { limits } from "../wire/limits.js";
import {
  checked,
  MOST_POLLED,
  POLL_FORMAT,
  type PollDown,
  type PollUp,
  parsePollUp,
  type ReportSummary,
  reportSummary,
  SUBJECTS,
} from "../wire/poll.js";
import { RateLimit } from "../wire/rate-limit.js";
import { type Problem, problemsIn } from "./alerts.js";
import { announce } from "./events.js";
import type { Hub } from "./parts.js";
import { documentOf, HOST_COLUMNS, type Host } from "./store/hosts.js";
import { takeInventory } from "./store/inventory.js";
import type { Tables } from "./store/schema.js";

const QUEUE = "hostler-hubs";
/** When a whole fleet comes back at once, the rest are told to try again. */
const MOST_AT_ONCE = 200;
const RATE = { burst: 50, perSecond: 12 };
const MOST_RATES_KEPT = 200_000;
/** A host may miss one poll, and be late with the next. */
const WINDOW = { polls: 2.5, slackMs: 2000 };
const DESTROY_MS = 60_000;

/** What listings show of a host's last report. */
export interface Summary {
  version?: string;
  held?: number;
  cpus?: number | undefined;
  cpuPercent?: number | undefined;
  memoryBytes?: number;
  memoryUsedBytes?: number | undefined;
  diskBytes?: number | undefined;
  diskFreeBytes?: number | undefined;
}

export function servePolls(hub: Hub, connection: NatsConnection): void {
  const busy = new Map<string, Promise<unknown>>();
  let [rates, counted] = [new RateLimit<string>(RATE), 0];
  const listen = (
    subject: string,
    queue: string | undefined,
    serve: (license: string, message: Msg) => Promise<unknown>,
  ): void => {
    const callback = (error: Error | null, message: Msg): void => {
      if (error) return void hub.log.warn({ reason: error.message }, "the broker refused a subscription");
      const license = message.subject.split(".")[1] ?? "";
      if (++counted % MOST_RATES_KEPT === 0) rates = new RateLimit(RATE);
      if (rates.take(license) > 0) return;
      serve(license, message).catch((err: unknown) => hub.log.warn({ err, host: license }, "could not serve a host"));
    };
    connection.subscribe(`corrosion.*.${subject}`, { queue, callback });
  };

  listen(SUBJECTS.poll, QUEUE, async (license, { reply = "", data }) => {
    // The hub may publish anywhere, and must not be made to do so for a host.
    if (!reply.startsWith(`corrosion.${license}.${SUBJECTS.reply}.`)) return;
    const refuse = (message: string): void =>
      publishQuietly(connection, reply, JSON.stringify({ status: "error", message }));
    if (busy.has(license) || busy.size >= MOST_AT_ONCE) return refuse("the hub is busy");
    const answering = answer(hub, license, data).finally(() => busy.delete(license));
    busy.set(license, answering);
    try {
      publishQuietly(connection, reply, JSON.stringify(await answering));
    } catch (error) {
      refuse(error instanceof HostlerError ? error.message : "the hub failed; see its log");
      if (!(error instanceof HostlerError)) throw error;
    }
  });
  // Every hub hears it, since the one that is still storing the last poll must have the last word.
  listen("host.going_offline", undefined, async (license) => {
    await busy.get(license)?.catch(() => {});
    await hub.database
      .updateTable("hosts")
      .set({ state: "offline" })
      .where("id", "=", license)
      .where("state", "=", "online")
      .execute();
  });
}

async function answer(hub: Hub, license: string, data: Uint8Array): Promise<PollDown> {
  const { database } = hub;
  const host = await database
    .selectFrom("hosts")
    .select(HOST_COLUMNS)
    .select((row) =>
      row
        .selectFrom("jobs")
        .select("nonce")
        .whereRef("host", "=", "hosts.id")
        .where("refusal", "=", "")
        .limit(1)
        .as("job"),
    )
    .where("id", "=", license)
    .executeTakeFirst();
  if (!host)
    throw new HostlerError("forbidden", 'this host is not in the fleet; run "hostler join" again, or "hostler leave"');
  const up = parsePollUp(data);
  const report = up.report === undefined ? undefined : checked(reportSummary, up.report, "the report");
  const orphans = up.inventory ? await takeInventory(database, host, up.inventory) : [];
  const changes = {
    ...changesIn(up, host.poll_seconds || up.heartbeatSeconds),
    ...(report && reportChanges(up.report, report)),
  };
  await record(hub, host, changes, report);
  await announce(hub, host, up.events);
  for (const orphan of orphans) void destroyOrphan(hub, { ...host, state: "online" }, orphan);
  const isBehind = host.desired_revision > 0 && up.desired.revision !== host.desired_revision;
  return {
    format: POLL_FORMAT,
    inventoryDigest: changes.inventory_digest ?? host.inventory_digest,
    escrowDigest: changes.escrow_digest ?? host.escrow_digest,
    settings: { pollSeconds: host.poll_seconds, updateWindow: host.update_window },
    desired: isBehind
      ? { revision: host.desired_revision, text: await documentOf(database, host.id, "desired") }
      : undefined,
    jobs: host.job === null ? [] : await exchangeJobs(hub, host, up.jobs),
  };
}

type Changes = Updateable<Tables["hosts"]>;

function changesIn(up: PollUp, pollSeconds: number): Changes {
  const { roomMb, short, drivers, remoteAccess, desired, inventory, inventoryDigest, escrow } = up;
  const [seen_at, window_ms] = [Date.now(), WINDOW.polls * 1000 * pollSeconds + WINDOW.slackMs];
  const sandboxes = inventory?.workloads.filter(({ kind }) => kind === "sandbox").length ?? 0;
  return {
    ...{ state: "online", seen_at, window_ms, due_at: seen_at + window_ms },
    ...{ room_mb: roomMb, short: Number(short), drivers: ` ${drivers.join(" ")} `, remote_access: remoteAccess },
    ...{ taken_revision: desired.revision, desired_problem: desired.problem },
    ...(inventory && {
      inventory_digest: inventoryDigest,
      sandboxes,
      instances: inventory.workloads.length - sandboxes,
    }),
    ...(escrow && { escrow: escrow.text, escrow_digest: escrow.digest }),
  };
}

function reportChanges(whole: unknown, { versions, held, cpu, memory, disks: [disk] }: ReportSummary): Changes {
  const summary: Summary = {
    ...{ version: versions.agent, held: held.length, cpus: cpu.cores, cpuPercent: cpu.percent },
    ...{ memoryBytes: memory.totalBytes, memoryUsedBytes: memory.usedBytes },
    ...{ diskBytes: disk?.totalBytes, diskFreeBytes: disk?.freeBytes },
  };
  const report = JSON.stringify(whole);
  return { summary: JSON.stringify(summary), report: report.length <= limits.storedReportBytes ? report : "" };
}

/** Most polls take one statement. One that raises alerts stores them with it. */
async function record(
  { database, alerts }: Hub,
  host: Host,
  changes: Changes,
  report: ReportSummary | undefined,
): Promise<void> {
  const before = JSON.parse(host.problems) as Problem[];
  const found = report ? problemsIn(report, before) : before;
  const isNews = found.length !== before.length || found.some((each) => !before.includes(each));
  const problems = isNews && (await alerts.hasRoomFor(host)) ? found : before;
  const [firing, resolved] = [
    problems.filter((each) => !before.includes(each)),
    before.filter((each) => !problems.includes(each)),
  ];
  if (firing.length + resolved.length === 0) {
    const quiet = database.updateTable("hosts").set(changes).where("id", "=", host.id).where("state", "<>", "missing");
    if (await quiet.returning("id").executeTakeFirst()) return;
  }
  await database.transaction().execute(async (transaction) => {
    const row = transaction.updateTable("hosts").where("id", "=", host.id);
    const was = await row
      .set({ problems: JSON.stringify(problems) })
      .returning("state")
      .executeTakeFirst();
    await row.set(changes).execute();
    await alerts.raise(
      transaction,
      host,
      "resolved",
      was?.state === "missing" ? ["host.missing", ...resolved] : resolved,
    );
    await alerts.raise(transaction, host, "firing", firing);
  });
}

async function exchangeJobs({ database }: Hub, host: Host, ended: PollUp["jobs"]): Promise<PollDown["jobs"]> {
  for (const { nonce, refusal } of ended) {
    const query = refusal
      ? database.updateTable("jobs").set({ refusal }).where("host", "=", host.id).where("nonce", "=", nonce)
      : database.deleteFrom("jobs").where("host", "=", host.id).where("nonce", "=", nonce);
    await query.execute();
  }
  const waiting = database.selectFrom("jobs").where("host", "=", host.id).where("refusal", "=", "");
  return waiting.select(["nonce", "job", "signature"]).orderBy("queued_at").limit(MOST_POLLED.jobs).execute();
}

async function destroyOrphan(
  { database, switchboard, log }: Hub,
  host: Host,
  { id, team }: { id: string; team: string },
): Promise<void> {
  try {
    await switchboard
      .client(host, team, "sandboxes")
      .destroy({ sandbox: id }, { signal: AbortSignal.timeout(DESTROY_MS) });
    await database.deleteFrom("orphans").where("host", "=", host.id).where("id", "=", id).execute();
  } catch (error) {
    log.warn({ host: host.id, id, reason: messageOf(error) }, "could not remove the double of a sandbox");
    // The host then sends its inventory again, which brings us back here.
    if (hasCode(error, "agent_unreachable", "timeout"))
      await database
        .updateTable("hosts")
        .set({ inventory_digest: "" })
        .where("id", "=", host.id)
        .execute()
        .catch(() => {});
  }
}
