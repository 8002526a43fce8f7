// Takes back a create whose caller has gone. Its row keeps the name and the quota until the host has let go of them.
import { until } from "../../wire/deadline.js";
import { hasCode, messageOf } from "../../wire/errors.js";
import type { Hub } from "../parts.js";
import type { Database } from "../store/database.js";
import type { HostAddress } from "../store/hosts.js";
import { forget, LEASE_MS, type Located, type Workload } from "../store/workloads.js";

/** The `claimed` of a row that is being taken back. */
export const WITHDRAWN = -1;
const ABANDON_MS = 30_000;
const OTHER_HUB_MS = 5000;
const NOTICE_MS = 1000;

/** Has the host undo that request, and forgets what it made. It goes on when the caller leaves. */
export async function abandonOn(hub: Hub, host: HostAddress, team: string, requestId: string): Promise<string[]> {
  const client = hub.switchboard.client(host, team, "sandboxes");
  const { ids } = await client.abandon({ requestId }, { signal: AbortSignal.timeout(ABANDON_MS) });
  for (const id of ids)
    await hub.database
      .deleteFrom("workloads")
      .where((where) => where.and({ host: host.id, id, team, claimed: 0 }))
      .execute();
  return ids;
}

/** Does nothing if the create has been sent again since `row` was read: that later try still wants the sandbox. */
export async function withdraw(hub: Hub, row: Located, requestId: string): Promise<void> {
  const marked = await hub.database
    .updateTable("workloads")
    .set({ claimed: WITHDRAWN })
    .where((where) => where.and({ host: row.host, id: row.id, claimed: row.claimed }))
    .returning("id")
    .executeTakeFirst();
  if (marked) await finish(hub, row, requestId);
}

/** Resolves when a withdrawn row has gone. The hub that marked it may have died, so in the end this does the work. */
export async function awaitWithdrawal(hub: Hub, row: Located): Promise<void> {
  const isGone = async (): Promise<boolean> => !(await isClaimed(hub.database, { ...row, claimed: WITHDRAWN }));
  await until({ ms: OTHER_HUB_MS, waitingFor: "a withdrawal" }, isGone).catch(() => finish(hub, row, row.id));
}

/** The caller of an unanswered create may have only just left. This gives its hub a moment to withdraw it. */
export async function awaitChange(database: Database, row: Workload): Promise<void> {
  const hasChanged = async (): Promise<boolean> => !(await isClaimed(database, row));
  await until({ ms: NOTICE_MS, waitingFor: "another create" }, hasChanged).catch(() => {});
}

/** Hides a sandbox that its host may have. If the host ever reports it, it is destroyed. */
export async function orphan(database: Database, { host, id, team }: Workload): Promise<void> {
  await forget(database, { host, id });
  await database
    .insertInto("orphans")
    .values({ host, id, team })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
  await database.updateTable("hosts").set({ inventory_digest: "" }).where("id", "=", host).execute();
}

/** Whether a row has been withdrawn since it was claimed. One that has merely outlasted its lease has not. */
export async function hasLostRow(database: Database, { host, id, lease }: Workload): Promise<boolean> {
  const rows = database.selectFrom("workloads").select("claimed");
  const row = await rows.where((where) => where.and({ host, id })).executeTakeFirst();
  return row ? row.claimed === WITHDRAWN : Date.now() < lease;
}

async function isClaimed(database: Database, { host, id, claimed }: Workload): Promise<boolean> {
  const rows = database.selectFrom("workloads").select("id");
  return (await rows.where((where) => where.and({ host, id, claimed })).execute()).length > 0;
}

async function finish(hub: Hub, row: Located, requestId: string): Promise<void> {
  const { host, id, team } = row;
  const failure = await abandonOn(hub, row.on, team, requestId).then(
    () => undefined,
    (error: unknown) => error,
  );
  if (failure) hub.log.warn({ host, id, reason: messageOf(failure) }, "could not take back a create at once");
  await hub.database.transaction().execute(async (transaction) => {
    // The update locks the row against another hub that is finishing the same withdrawal.
    const locked = await transaction
      .updateTable("workloads")
      .set({ claimed: 1, lease: Date.now() + LEASE_MS.afterwards })
      .where((where) => where.and({ host, id, claimed: WITHDRAWN }))
      .returning("id")
      .executeTakeFirst();
    if (!locked) return;
    // A host of an earlier release cannot be asked, so its next report says whether the sandbox was made.
    if (failure && !hasCode(failure, "unsupported")) return orphan(transaction, row);
    if (!failure) await forget(transaction, row);
    await transaction.updateTable("hosts").set({ inventory_digest: "" }).where("id", "=", host).execute();
  });
}
