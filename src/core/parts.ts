import type { Assets } from "../storage/assets.js";
import type { Volumes } from "../storage/volumes.js";
import type { MemoryBudget } from "../wire/budget.js";
import { HostlerError } from "../wire/errors.js";
import type { Authority } from "./authority/authority.js";
import type { Capacity } from "./capacity.js";
import type { Changes } from "./changes.js";
import type { Creations } from "./creations.js";
import type { DiskSpace } from "./disk-space.js";
import type { Driver, Pausing } from "./driver.js";
import type { Events } from "./events.js";
import type { ImageStore } from "./image.js";
import type { Log } from "./log.js";
import type { Networks } from "./network.js";
import type { Pool } from "./pool.js";
import type { Queues } from "./queues.js";
import type { Registry } from "./registry.js";
import type { Sleeper } from "./sleep-policy.js";
import type { Store, Table } from "./store.js";
import type { Template } from "./template.js";
import type { OwnDoors, Workload } from "./workload.js";

/** What the operations on workloads work with. `openCore` puts it together. */
export interface Core {
  /** Holds a folder for each workload. */
  directory: string;
  drivers: readonly Driver[];
  defaultDriver: string;
  images: ImageStore;
  assets: Assets;
  volumes: Volumes;
  capacity: Capacity;
  budget: MemoryBudget;
  diskSpace: DiskSpace;
  networks: Networks;
  store: Store;
  log: Log;
  authority: Authority;
  queues: Queues;
  changes: Changes;
  creations: Creations;
  events: Events;
  registry: Registry;
  templates: Table<Template>;
  pool: Pool;
  openDoors(core: Core, workload: Workload): Promise<OwnDoors>;
  /** What else could sleep when memory is short, besides the workloads. */
  otherSleepers(): Sleeper[];
  /** Removes stored data that nothing leads to any more. */
  collect(): Promise<void>;
}

export function driverNamed({ drivers }: Pick<Core, "drivers">, name: string): Driver {
  const driver = drivers.find((candidate) => candidate.name === name);
  if (driver) return driver;
  const known = drivers.map((candidate) => candidate.name).join(" or ");
  throw new HostlerError("invalid_request", `there is no driver "${name}"; use ${known}`);
}

export function pausingOf(core: Core, { record }: Workload): Pausing {
  const { pausing, name } = driverNamed(core, record.spec.driver);
  if (pausing) return pausing;
  throw new HostlerError("unsupported", `the ${name} driver cannot pause`);
}
