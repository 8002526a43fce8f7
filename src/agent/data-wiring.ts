// Puts together instances and all that looks after their data.

import { join } from "node:path";
import { FileCustodian } from "../backup/custodian.js";
import { FolderSwaps } from "../backup/folders.js";
import { ResticRepositories } from "../backup/repositories.js";
import { Audit } from "../core/audit.js";
import type { Head } from "../core/audit-entry.js";
import { careOf } from "../core/data/care.js";
import type { Data } from "../core/data/data.js";
import { guestServices } from "../core/data/guests.js";
import { Ledgers } from "../core/data/ledger.js";
import { followStorage } from "../core/data/retire.js";
import { DataRounds } from "../core/data/rounds.js";
import { Drift } from "../core/desired/drift.js";
import { Reconciler } from "../core/desired/reconciler.js";
import type { Check } from "../core/driver.js";
import { AGENT } from "../core/gate.js";
import { GuestDisks } from "../core/instances/guest-disks.js";
import { GuestRunner } from "../core/instances/guest-runner.js";
import { Instances } from "../core/instances/instances.js";
import { isGuest } from "../core/instances/spec.js";
import { dataActions } from "../core/jobs/actions.js";
import { Jobs } from "../core/jobs/jobs.js";
import type { Core } from "../core/parts.js";
import { GuestDoor } from "../doors/guest/door.js";
import { reachPbs } from "../drivers/proxmox/pbs-target.js";
import { BreakGlass } from "../host/break-glass.js";
import { Helper } from "../linux/helper.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { Sealer } from "../storage/sealer.js";
import { Targets } from "../storage/targets/targets.js";
import { updateAction } from "../update/job.js";
import { Updater, type UpdaterOptions } from "../update/updater.js";
import { randomId } from "../wire/names.js";
import { type Config, desiredIn } from "./config.js";
import { wireProxmox } from "./proxmox-wiring.js";
import { bundle, type InstanceWiring } from "./wiring.js";

export interface Estate {
  data: Data;
  reconciler: Reconciler;
  jobs: Jobs;
  updater: Updater;
  hostId: string;
  breakGlass: BreakGlass;
  /** Takes the configuration in at once. The promise resolves when every instance is as it should be. */
  open(): Promise<void>;
  diagnose(): Promise<Check[]>;
  /** Whether there is anything that needs an agent to stay. */
  isNeeded(): boolean;
  close(): Promise<void>;
}

export function wireData(
  home: string,
  config: Config,
  core: Core,
  ids: UserNamespace,
  wiring: InstanceWiring,
  updating: Pick<UpdaterOptions, "warded" | "settings" | "leave">,
): Estate {
  const { store, events, log } = core;
  const facts = <T>(key: string): { get(): T | undefined; put(value: T): void } => ({
    get: () => store.table<T>("facts").get(key),
    put: (value) => store.table<T>("facts").put(key, value),
  });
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
    audit: new Audit(join(home, "audit.log"), facts<Head>("audit")),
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
  const ownId = facts<string>("host");
  if (!ownId.get()) ownId.put(`host-${randomId()}`);
  const hostId = config.agent.license_id ?? ownId.get() ?? "";
  const updater = new Updater({ home, core, audit: data.audit, ...updating });
  const breakGlass = new BreakGlass({
    ...{ home, core, hostId, audit: data.audit, helper: new Helper(bundle("helper.cjs")) },
    ...{ operatorKey: config.agent.operator_key, listen: config.break_glass.listen },
  });
  const jobs = new Jobs({
    core,
    audit: data.audit,
    actions: {
      ...dataActions(data, reconciler),
      update: updateAction(updater, core.gate),
      "break-glass": breakGlass.action,
    },
    hostId,
    operatorKey: config.agent.operator_key,
  });
  const periodMs = 1000 * config.agent.reconcile_seconds;
  const drift = new Drift(instances, periodMs);
  let passes: NodeJS.Timeout | undefined;

  const takeOver = async (): Promise<void> => {
    await targets.open();
    if (core.gate.isDraining) return;
    opened = true;
    const adopted = instances.open();
    const listening = instances.all().filter(({ spec, record }) => spec.guestApi && record.launched);
    for (const from of new Set(
      listening.map(({ record }) => (isGuest(record.launched) ? "link" : "host") as "link" | "host"),
    ))
      guestDoor.endpoint(from).catch((err: unknown) => log.warn({ err }, "could not serve the guests' API"));
    jobs.resume();
    rounds.start();
    passes = setInterval(() => drift.pass(performance.now()), periodMs / 2);
    await adopted;
  };
  return {
    ...{ data, reconciler, jobs, updater, hostId, breakGlass },
    open: () => {
      reconciler.apply(AGENT, desiredIn(config), { source: "config", edited: true });
      return takeOver();
    },
    diagnose: () => proxmox.runner.probe(),
    isNeeded: () =>
      updater.isBusy ||
      targets.all().some(({ spec }) => spec.policy.when || spec.type === "usb") ||
      instances
        .all()
        .some(
          ({ record, spec }) =>
            record.desired !== "stopped" || spec.state === "running" || spec.backups.some(({ when }) => when),
        ),
    close: async () => {
      clearInterval(passes);
      updater.close();
      rounds.stop();
      proxmox.close();
      await guestDoor.close();
    },
  };
}
