// Alerts are stored with the change that causes them, and sent to the webhook from there: in order, and at least once.
import type { Selectable } from "kysely";
import type { Log } from "../core/log.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { limits } from "../wire/limits.js";
import { randomId } from "../wire/names.js";
import type { ReportSummary } from "../wire/poll.js";
import { type Database, inBatches } from "./store/database.js";
import type { HostAddress } from "./store/hosts.js";
import type { Tables } from "./store/schema.js";

const ANSWER_MS = 10_000;
const RETRY_MS = { first: 1000, longest: 300_000 };
const HOUR_MS = 3_600_000;
const GIVE_UP_MS = 24 * HOUR_MS;
const MOST_PROBLEMS = 200;

/** What is said when it fires, and when it is resolved. */
const WORDS = {
  "host.missing": ["has missed its window", "is back"],
  "backup.failed": ["failed to back up", "has backed up"],
  "backup.overdue": ["is overdue to back up", "is no longer overdue to back up"],
  "restore_test.failed": ["failed the restore test of", "no longer fails the restore test of"],
  "restore_test.overdue": ["is overdue for the restore test of", "is no longer overdue for the restore test of"],
  "storage.lost": ["has lost the storage", "no longer lacks the storage"],
  "instance.crash_loop": ["has a crash loop in", "no longer has a crash loop in"],
} as const;

/** A type, and a space and its subject if it has one. */
export type Problem = `${keyof typeof WORDS}${"" | ` ${string}`}`;
export type Alert = Selectable<Tables["alerts"]>;

/** Storage that its host has not looked at yet stays as it was `before`. */
export function problemsIn({ backups, storage, instances }: ReportSummary, before: Problem[]): Problem[] {
  const found: (Problem | false | undefined)[] = [
    ...storage.map(({ id, state, wanted, unseen }): Problem | false => {
      const problem = `storage.lost ${id}` as const;
      return (unseen ? before.includes(problem) : wanted === "attached" && state !== wanted) && problem;
    }),
    ...instances.map(({ id, crashLoop }): Problem | false | undefined => crashLoop && `instance.crash_loop ${id}`),
    ...backups.flatMap(
      ({ instance, storage: target, failures, overdue, restoreTest, restoreTestOverdue }): typeof found => [
        failures > 0 && `backup.failed ${instance} on ${target}`,
        overdue && `backup.overdue ${instance} on ${target}`,
        restoreTest?.passed === false && `restore_test.failed ${instance} on ${target}`,
        restoreTestOverdue && `restore_test.overdue ${instance} on ${target}`,
      ],
    ),
  ];
  return [...new Set(found.flatMap((problem) => problem || []))].slice(0, MOST_PROBLEMS);
}

export class Alerts {
  #lastAt = 0;

  constructor(
    private readonly database: Database,
    private readonly webhook: string | undefined,
    private readonly log: Log,
  ) {}

  async raise(transaction: Database, host: HostAddress, state: Alert["state"], problems: Problem[]): Promise<void> {
    const rows = problems.map((problem) => {
      const [type = "", subject = ""] = problem.split(/ (.*)/s);
      const words = WORDS[type as keyof typeof WORDS][state === "firing" ? 0 : 1];
      // No two have the same time, which keeps their order.
      this.#lastAt = Math.max(Date.now(), this.#lastAt + 1 / 64);
      this.log.warn({ host: host.id, subject, state }, type);
      return {
        ...{
          id: randomId(),
          at: this.#lastAt,
          host: host.id,
          host_name: host.name,
          team: host.team,
          type,
          state,
          subject,
        },
        // Chat services act on mentions and links, and a host chooses the subject.
        text: `The host ${host.name} ${words} ${subject.replace(/[^\w .-]/g, "?")}`.trim(),
        send_at: this.webhook ? 0 : null,
      };
    });
    await inBatches(rows, (batch) => transaction.insertInto("alerts").values(batch).execute());
  }

  /** One host must not bury the alerts of all the others. */
  async hasRoomFor({ id, team }: HostAddress): Promise<boolean> {
    const recent = this.database
      .selectFrom("alerts")
      .select("id")
      .where("team", "=", team)
      .where("at", ">", Date.now() - HOUR_MS);
    return !(await recent
      .where("host", "=", id)
      .limit(1)
      .offset(limits.alertsPerHour - 1)
      .executeTakeFirst());
  }

  /** Sends those that wait, until one fails or is in another hub's hands. */
  async deliver(signal: AbortSignal): Promise<void> {
    const { database, webhook } = this;
    while (webhook && !signal.aborted) {
      const unsent = database.selectFrom("alerts").selectAll().where("send_at", "is not", null);
      const alert = await unsent.orderBy("at").limit(1).executeTakeFirst();
      if (!alert || (alert.send_at ?? 0) > Date.now()) return;
      const row = database.updateTable("alerts").where("id", "=", alert.id);
      const lease = row.set({ attempts: alert.attempts + 1, send_at: Date.now() + 1.5 * ANSWER_MS });
      const ours = lease.where("attempts", "=", alert.attempts).returning("id");
      if (!(await ours.executeTakeFirst())) return;
      const failure = await post(webhook, alert, signal).catch((error: Error) => messageOf(error.cause ?? error));
      if (failure) this.log.warn({ alert: alert.id, reason: failure }, "the webhook did not take an alert");
      const again = failure && Date.now() < alert.at + GIVE_UP_MS;
      const pause = Math.min(RETRY_MS.first * 2 ** alert.attempts, RETRY_MS.longest);
      await row.set({ send_at: again ? Date.now() + pause : null }).execute();
    }
  }
}

async function post(webhook: string, alert: Alert, signal: AbortSignal): Promise<void> {
  const { id, type, state, host, host_name, team, subject, text, at } = alert;
  const url = new URL(webhook);
  const login = decodeURIComponent(`${url.username}:${url.password}`);
  [url.username, url.password] = ["", ""];
  const response = await fetch(url, {
    method: "POST",
    headers: {
      "content-type": "application/json",
      ...(login !== ":" && { authorization: `Basic ${Buffer.from(login).toString("base64")}` }),
    },
    // Slack and Mattermost show `text`, and Discord `content`.
    body: JSON.stringify({
      format: 1,
      id,
      type,
      state,
      host,
      host_name,
      team,
      subject,
      time: new Date(at),
      text,
      content: text,
    }),
    redirect: "error",
    signal: AbortSignal.any([signal, AbortSignal.timeout(ANSWER_MS)]),
  });
  await response.body?.cancel();
  if (!response.ok) throw new HostlerError("internal_error", `it answered ${response.status}`);
}
