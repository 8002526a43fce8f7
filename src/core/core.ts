import { within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import type { Right } from "../wire/rights.js";
import { Authority } from "./authority/authority.js";
import type { Access } from "./authority/policy.js";
import { AGENT } from "./authority/principal.js";
import { Changes, type JournalEntry } from "./changes.js";
import { Creations } from "./creations.js";
import { DiskSpace } from "./disk-space.js";
import { Events } from "./events.js";
import { assetsOf } from "./image.js";
import { destroy } from "./operations/destroy.js";
import { recover, settle } from "./operations/recover.js";
import { release } from "./operations/tether.js";
import type { Core } from "./parts.js";
import { Pool } from "./pool.js";
import { Queues } from "./queues.js";
import { Registry } from "./registry.js";
import { startRounds } from "./rounds.js";
import type { Template } from "./template.js";

/** Adoption is usually over in milliseconds. A guest that takes longer must not keep the API away. */
const ADOPTION_WAIT_MS = 3000;
const FINISH_WAIT_MS = 5000;

type Given =
  | "directory"
  | "drivers"
  | "defaultDriver"
  | "images"
  | "assets"
  | "volumes"
  | "capacity"
  | "budget"
  | "networks"
  | "openDoors"
  | "store"
  | "log";
export type CoreOptions = Pick<Core, Given> & {
  poolSize: number;
  remoteAccess: Access;
  remoteRights: readonly Right[];
  /** Those in use by anything that is no workload. */
  otherAssets(): string[];
};

export interface RunningCore {
  core: Core;
  /** Before a door cuts its callers off, which would otherwise end their commands. */
  spareCommands(): void;
  /** Leaves every workload running, unless told to destroy the sandboxes. `settled` is called when no change is under way. */
  close(options: { destroySandboxes: boolean }, settled: () => void): Promise<void>;
}

/** Puts the core together and takes over whatever an earlier agent left. */
export async function openCore({
  poolSize,
  remoteAccess,
  remoteRights,
  otherAssets,
  ...given
}: CoreOptions): Promise<RunningCore> {
  const { store, assets, log } = given;
  const queues = new Queues();
  const events = new Events(log);
  const journal = store.table<JournalEntry>("journal");
  const registry = new Registry(store.table("workloads"));
  const creations = new Creations();
  const authority = new Authority(remoteAccess, registry, creations, remoteRights);
  const core: Core = {
    ...given,
    authority,
    queues,
    events,
    changes: new Changes({
      authority,
      queues,
      journal,
      registry,
      events,
      assets,
      log,
      settle: (entry) => settle(core, entry),
    }),
    creations,
    registry,
    templates: store.table("templates"),
    pool: new Pool(poolSize, given),
    diskSpace: new DiskSpace(() => core),
    otherSleepers: () => [],
    collect: async () => {
      const removed = await assets.collect([
        ...core.templates.all().flatMap(({ origin }) => assetsOf(origin)),
        ...store
          .table<Template>("seeds")
          .all()
          .flatMap(({ origin }) => assetsOf(origin)),
        ...core.drivers.flatMap((driver) => driver.assetsInUse()),
        ...core.images.assetsInUse(),
        ...otherAssets(),
      ]);
      if (removed.length > 0) log.info({ removed }, "collected unused data");
    },
  };
  await within({ ms: ADOPTION_WAIT_MS, waitingFor: "adoption" }, recover(core)).catch((err: unknown) =>
    log.warn({ err }, "serving before recovery has ended"),
  );
  const stopRounds = startRounds(core);

  const close: RunningCore["close"] = async ({ destroySandboxes }, settled) => {
    const leaving = new HostlerError("agent_unreachable", "the agent is shutting down; the sandbox keeps running");
    const finished = (): Promise<void> => within({ ms: FINISH_WAIT_MS, waitingFor: "changes" }, queues.allDone());
    authority.drain();
    stopRounds();
    core.diskSpace.close();
    const emptied = core.pool.close();
    await finished().catch(async () => {
      queues.abortAll(leaving);
      // What is still unfinished after this is in the journal, for the next agent.
      await finished().catch(() => {});
    });
    settled();
    if (destroySandboxes) await Promise.allSettled(core.registry.sandboxes().map(({ id }) => destroy(core, AGENT, id)));
    for (const workload of core.registry.all()) {
      release(workload, leaving);
      workload.doors?.close();
    }
    await emptied;
    await core.networks.close();
  };
  const spareCommands = (): void => {
    for (const { tether } of core.registry.all()) tether?.guest.commands.spare();
  };
  return { core, spareCommands, close };
}
