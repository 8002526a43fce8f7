import { HostlerError } from "../../wire/errors.js";
import { randomId, requireName } from "../../wire/names.js";
import type { Hub } from "../parts.js";
import { holdersOf } from "../store/assets.js";
import type { Database } from "../store/database.js";
import { withinQuota } from "../store/teams.js";
import { LEASE_MS, type Located, PLACING, type Workload } from "../store/workloads.js";

/** Holds a place in the quota for each copy while `work` makes them. */
export async function placeCopies<T extends { id: string; createdAtMs: bigint }>(
  hub: Hub,
  original: Located,
  count: number,
  work: () => Promise<T[]>,
): Promise<T[]> {
  const { database } = hub;
  const { host, team, driver, image, cpus, memory_mb } = original;
  const row = (id: string, status: string, leaseMs: number): Workload => ({
    ...{ host, team, driver, image, cpus, memory_mb, id, status, kind: "sandbox", name: "", claimed: 0, volumes: "" },
    ...{ created_at: Date.now(), indexed_at: Date.now(), lease: Date.now() + leaseMs },
  });
  const { draining } = await database
    .selectFrom("hosts")
    .select("draining")
    .where("id", "=", host)
    .executeTakeFirstOrThrow();
  if (draining)
    throw new HostlerError("host_draining", `the host "${original.on.name}" is draining, and takes no new sandboxes`);
  const places = Array.from({ length: count }, () => row(`fork:${randomId()}`, PLACING, LEASE_MS.making));
  const needed = { sandboxes: count + 1, cpus: (count + 1) * cpus, memory_mb: (count + 1) * memory_mb };
  await withinQuota(database, team, needed, (transaction) =>
    transaction.insertInto("workloads").values(places).execute(),
  );
  try {
    const copies = (await work()).slice(0, count);
    const rows = copies.map(({ id, createdAtMs }) => ({
      ...row(requireName("sandbox id", id), "running", LEASE_MS.afterwards),
      created_at: Number(createdAtMs),
    }));
    await database
      .insertInto("workloads")
      .values(rows)
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    return copies;
  } finally {
    await database
      .deleteFrom("workloads")
      .where("host", "=", host)
      .where(
        "id",
        "in",
        places.map(({ id }) => id),
      )
      .execute();
  }
}

/** A sandbox that goes back to a template with memory gets that one's size, which the quota must have room for. */
export async function placeResized<T>(
  { database }: Hub,
  sandbox: Located,
  template: string,
  work: () => Promise<T>,
): Promise<T> {
  const { host, id, team } = sandbox;
  const saved = (await holdersOf(database, "template", [team], [template])).find(
    (each) => each.host === host && each.fixed,
  );
  if (!saved || (saved.cpus <= sandbox.cpus && saved.memory_mb <= sandbox.memory_mb)) return work();
  const resize = (within: Database, { cpus, memory_mb }: Pick<Workload, "cpus" | "memory_mb">): Promise<unknown> =>
    within.updateTable("workloads").set({ cpus, memory_mb }).where("host", "=", host).where("id", "=", id).execute();
  await withinQuota(database, team, { ...saved, sandboxes: 1 }, (transaction) => resize(transaction, saved));
  return work().catch((error: unknown) => resize(database, sandbox).then(() => Promise.reject(error)));
}
