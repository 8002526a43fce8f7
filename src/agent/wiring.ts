// The one place that knows every part.

import { rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Capacity, measureHost } from "../core/capacity.js";
import type { CoreOptions } from "../core/core.js";
import type { Check } from "../core/driver.js";
import type { InstancesOptions } from "../core/instances/instances.js";
import type { Runner } from "../core/instances/runner.js";
import type { Log } from "../core/log.js";
import { processBudget } from "../core/memory-budget.js";
import type { Core } from "../core/parts.js";
import type { Store } from "../core/store.js";
import { openOwnDoors } from "../doors/local/door.js";
import { ComposeRunner } from "../drivers/compose/runner.js";
import { ContainerDriver } from "../drivers/container/driver.js";
import { ProcessRunner } from "../drivers/process/runner.js";
import { trySeal } from "../drivers/process/seal-trial.js";
import { VmDriver } from "../drivers/vm/driver.js";
import { Jail } from "../files/jail.js";
import { KnownGames } from "../games/games.js";
import { diagnose } from "../host/diagnose.js";
import { Images } from "../images/images.js";
import { tryOciTools } from "../images/oci-trial.js";
import { Runtimes } from "../images/runtime.js";
import { findCgroupBase } from "../linux/cgroup-layout.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { Doormen } from "../network/doorway/doorways.js";
import { RoutedNetworks } from "../network/networks.js";
import { trySlirp } from "../network/slirp-trial.js";
import { Volumes } from "../storage/volumes.js";
import type { Config } from "./config.js";
import { remoteAccessOf } from "./fleet-wiring.js";
import { openAssets } from "./home/asset-ownership.js";

export type InstanceWiring = Omit<InstancesOptions, "runners"> & { runners: Record<"process" | "compose", Runner> };

export function bundle(name: string): string {
  return fileURLToPath(new URL(name, import.meta.url));
}

export function wire(
  home: string,
  config: Config,
  { store, ids, log }: { store: Store; ids: UserNamespace; log: Log },
): CoreOptions & { diagnose(core: Core): Promise<Check[]>; instanceOptions: InstanceWiring } {
  const { sandbox, images, vm, network, sleep, games } = config;
  const assets = openAssets(join(home, "assets"), { store, ids, log });
  const node = sandbox.guest_node ?? process.execPath;
  const runtimes = new Runtimes(assets, {
    node,
    guestBundle: bundle("guest.cjs"),
    memoPath: join(home, "runtime.json"),
  });
  const networks = new RoutedNetworks({
    ...{ ids, log, subnet: network.subnet },
    directory: join(home, "network"),
    program: bundle("router.cjs"),
  });
  const shared = { assets, runtimes, ids, cgroupBase: findCgroupBase() };
  const containers = new ContainerDriver({
    ...shared,
    directory: join(home, "machines/container"),
    ociRuntime: sandbox.oci_runtime,
  });
  const vms = new VmDriver({ ...shared, ...vm, directory: join(home, "machines/vm") });
  const drivers = [containers, vms];
  const runners = {
    process: new ProcessRunner({ ...shared, directory: join(home, "keepers") }),
    compose: new ComposeRunner({ directory: join(home, "stacks"), log }),
  };
  const downloads = join(home, "downloads");
  rmSync(downloads, { recursive: true, force: true });
  const policy = {
    maxSandboxes: sandbox.max_count,
    memoryOvercommit: sandbox.memory_overcommit,
    pressureBelowMb: sleep.min_free_memory_mb,
  };
  const capacity = new Capacity(policy, measureHost(home));
  const budget = processBudget("the agent", "[agent] buffer_mb", config.agent.buffer_mb, log);
  let diagnosis: Promise<Check[]> | undefined;
  return {
    ...{ drivers, assets, capacity, budget, networks, store, log },
    openDoors: openOwnDoors,
    directory: join(home, "workloads"),
    defaultDriver: sandbox.driver,
    poolSize: sandbox.pool,
    remoteAccess: remoteAccessOf(config, store),
    remoteRights: config.agent.remote_rights,
    images: new Images({
      table: store.table("images"),
      assets,
      ids,
      node,
      insecureRegistries: images.insecure_registries,
    }),
    volumes: new Volumes(join(home, "volumes"), ids),
    otherAssets: () => runners.process.assetsInUse(),
    instanceOptions: {
      runners,
      directory: join(home, "instances"),
      doorways: new Doormen({ directory: join(home, "doorways"), program: bundle("doorman.cjs"), log }),
      games: new KnownGames({ steamcmd: games.steamcmd, oxideSource: games.oxide, scratch: downloads }),
      openJail: (root, options) => new Jail(root, options),
    },
    diagnose: (core) => {
      // It starts containers that no limit counts, so callers who ask at once share one diagnosis.
      diagnosis ??= diagnose(core, {
        home,
        containers,
        otherDrivers: [vms, runners.compose],
        trials: {
          // Without root, the router's own start is that trial.
          slirp: async () => (ids.privileged ? assets.withScratch((scratch) => trySlirp(ids, scratch)) : undefined),
          seal: () => assets.withScratch(trySeal),
          oci: () => assets.withScratch(tryOciTools),
        },
        steamcmd: games.steamcmd,
      }).finally(() => {
        diagnosis = undefined;
      });
      return diagnosis;
    },
  };
}
