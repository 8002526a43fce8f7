// The one place that knows every part.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Capacity, measureHost } from "../core/capacity.js";
import type { CoreOptions } from "../core/core.js";
import type { Check } from "../core/driver.js";
import type { Log } from "../core/log.js";
import type { Store } from "../core/store.js";
import { openOwnDoors } from "../doors/local/door.js";
import { ContainerDriver } from "../drivers/container/driver.js";
import { VmDriver } from "../drivers/vm/driver.js";
import { diagnose } from "../host/diagnose.js";
import { Images } from "../images/images.js";
import { Runtimes } from "../images/runtime.js";
import { findCgroupBase } from "../linux/cgroup-layout.js";
import type { UserNamespace } from "../linux/user-namespace.js";
import { RoutedNetworks } from "../network/networks.js";
import { Assets } from "../storage/assets.js";
import { Volumes } from "../storage/volumes.js";
import type { Config } from "./config.js";

export function wire(
  home: string,
  { sandbox, images, vm, network, sleep }: Config,
  { store, ids, log }: { store: Store; ids: UserNamespace; log: Log },
): CoreOptions & { diagnose(): Promise<Check[]> } {
  const assets = new Assets(join(home, "assets"), ids);
  const runtimes = new Runtimes(assets, {
    node: sandbox.guest_node ?? process.execPath,
    guestBundle: fileURLToPath(new URL("guest.cjs", import.meta.url)),
    memoPath: join(home, "runtime.json"),
  });
  const networks = new RoutedNetworks({
    ...{ ids, log, subnet: network.subnet },
    directory: join(home, "network"),
    program: fileURLToPath(new URL("router.cjs", import.meta.url)),
  });
  const shared = { assets, runtimes, ids, cgroupBase: findCgroupBase() };
  const drivers = [
    new ContainerDriver({ ...shared, directory: join(home, "machines/container"), ociRuntime: sandbox.oci_runtime }),
    new VmDriver({ ...shared, ...vm, directory: join(home, "machines/vm") }),
  ];
  const policy = {
    maxSandboxes: sandbox.max_count,
    memoryOvercommit: sandbox.memory_overcommit,
    pressureBelowMb: sleep.min_free_memory_mb,
  };
  const capacity = new Capacity(policy, measureHost(home));
  return {
    ...{ drivers, assets, capacity, networks, store, log },
    openDoors: openOwnDoors,
    directory: join(home, "workloads"),
    defaultDriver: sandbox.driver,
    poolSize: sandbox.pool,
    images: new Images({ table: store.table("images"), assets, ids, insecureRegistries: images.insecure_registries }),
    volumes: new Volumes(join(home, "volumes"), ids),
    diagnose: () => diagnose({ home, drivers, assets, runtimes, capacity, networks }),
  };
}
