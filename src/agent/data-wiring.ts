// Puts together instances and all that looks after their data.

import { join } from "node:path";
import { FileCustodian } from "../backup/custodian.js";
import { FolderSwaps } from "../backup/folders.js";
import { ResticRepositories } from "../backup/repositories.js";
import { Audit } from "../core/audit.js";
import type { Head } from "../core/audit-entry.js";
import { AGENT } from "../core/authority/principal.js";
import { careOf } from "../core/data/care.js";
import type { Data } from "../core/data/data.js";
import { guestServices } from "../core/data/guests.js";
import { Ledgers } from "../core/data/ledger.js";
import { followStorage } from "../core/data/retire.js";
import { DataRounds } from "../core/data/rounds.js";
import { dataChecks } from "../core/data/status.js";
import { Drift } from "../core/desired/drift.js";
import { Reconciler } from "../core/desired/reconciler.js";
import type { Check } from "../core/driver.js";
import { factOf } from "../core/facts.js";
import { GuestDisks } from "../core/instances/guest-disks.js";
import { GuestRunner } from "../core/instances/guest-runner.js";
import { Instances } from "../core/instances/instances.js";
import { isGuest } from "../core/instances/spec.js";
import type { Core } from "../core/parts.js";
import { GuestDoor } from "../doors/guest/door.js";
import { reachPbs } from "../drivers/proxmox/pbs-target.js";
import { Helper } from "../linux/helper.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { Sealer } from "../storage/sealer.js";
import { Targets } from "../storage/targets/targets.js";
import { HostlerError, messageOf } from "../wire/errors.js";
import { type Config, desiredIn } from "./config.js";
import { wireProxmox } from "./proxmox-wiring.js";
import { bundle, type InstanceWiring } from "./wiring.js";

export interface Estate {
  data: Data;
  reconciler: Reconciler;
  /**
   * Takes the configuration in at once. `then` is called when storage is open and every instance's turn is queued.
   * The promise resolves when every instance is as it should be.
   */
  open(then: () => void): Promise<void>;
  checks(): Promise<Check[]>;
  /** Whether there is anything that needs an agent to stay. */
  isNeeded(): boolean;
  close(): Promise<void>;
}

export function wireData(home: string, config: Config, core: Core, ids: UserNamespace, wiring: InstanceWiring): Estate {
  const { store, events, log } = core;
  const sealer = new Sealer(join(home, "secret.key"));
  const repositories = new ResticRepositories({ directory: join(home, "backup"), ids });
  let opened = false;
  const targets = new Targets({
    ...{ sealer, table: store.table("storage"), directory: join(home, "mounts") },
    helper: new Helper(bundle("helper.cjs")),
    reach: (spec, signal) => (spec.type === "pbs" ? reachPbs(spec, signal) : repositories.reach(spec, signal)),
    changed: (status) => {
      events.publish(`storage.${status.state}`, status.spec.id, status.detail);
      if (opened) void followStorage(data, status);
    },
  });
  const disks = new GuestDisks(core);
  const guests = new GuestRunner(core, disks);
  const folders = new FolderSwaps({ program: bundle("swap.cjs"), ids });
  const others = (): ReturnType<Instances["all"]> => instances.all();
  const ledgers = new Ledgers(store);
  const proxmox = wireProxmox(home, config, { core, targets, sealer, ledgers });
  const data: Data = {
    ...{ core, targets, repositories, sealer },
    custodians: [
      new FileCustodian({ home, core, ids, targets, repositories, folders, disks, guests, others }),
      proxmox.custodian,
    ],
    ledgers,
    audit: new Audit(join(home, "audit.log"), factOf<Head>(store, "audit"), log),
    get instances() {
      return instances;
    },
    get guestApi() {
      return guestDoor;
    },
  };
  const runners = { ...wiring.runners, container: guests, vm: guests, proxmox: proxmox.runner };
  const instances = new Instances(core, { ...wiring, runners, care: careOf(data) });
  const rounds = new DataRounds(data);
  const guestDoor = new GuestDoor({
    ...{ directory: join(home, "guest-api"), networks: core.networks, listen: config.agent.guest_api_listen, log },
    services: guestServices(data, rounds),
  });
  const reconciler = new Reconciler(data);
  const periodMs = 1000 * config.agent.reconcile_seconds;
  const drift = new Drift(instances, periodMs);
  let passes: NodeJS.Timeout | undefined;

  const takeOver = async (then: () => void): Promise<void> => {
    await targets.open();
    if (core.authority.isDraining) return;
    opened = true;
    const adopted = instances.open();
    const listening = instances.all().filter(({ spec, record }) => spec.guestApi && record.launched);
    for (const from of new Set(
      listening.map(({ record }) => (isGuest(record.launched) ? "link" : "host") as "link" | "host"),
    ))
      guestDoor.endpoint(from).catch((err: unknown) => log.warn({ err }, "could not serve the guests' API"));
    then();
    rounds.start();
    passes = setInterval(() => drift.pass(performance.now()), periodMs / 2);
    await adopted;
  };
  return {
    data,
    reconciler,
    open: (then) => {
      data.audit.reserve();
      try {
        reconciler.apply(AGENT, desiredIn(config), { source: "config", edited: true });
      } catch (error) {
        // What runs needs its agent all the more.
        if (HostlerError.from(error).code !== "capacity_unavailable") throw error;
        log.error(
          { reason: messageOf(error) },
          'kept the old instances and storage; run "hostler reload" when there is room',
        );
      }
      return takeOver(then);
    },
    checks: async () => [...(await proxmox.runner.probe()), ...dataChecks(data)],
    isNeeded: () =>
      targets.all().some(({ spec }) => spec.policy.when || spec.type === "usb") ||
      instances
        .all()
        .some(
          ({ record, spec }) =>
            record.desired !== "stopped" || spec.state === "running" || spec.backups.some(({ when }) => when),
        ),
    close: async () => {
      clearInterval(passes);
      rounds.stop();
      proxmox.close();
      await guestDoor.close();
    },
  };
}
