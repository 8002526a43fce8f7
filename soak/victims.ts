// The agent's own records say which process is whose.
import { join } from "node:path";
import type { WorkloadRecord } from "../src/core/workload.js";
import { RecordFile } from "../src/linux/durable.js";
import { isAlive, type ProcessIdentity } from "../src/linux/processes.js";
import type { Site } from "./site.js";
import type { Subject } from "./world.js";

type Named = Partial<Record<"init" | "keeper" | "process", ProcessIdentity>>;

function processIn(path: string): ProcessIdentity | undefined {
  const { init, keeper, process } = new RecordFile<Named>(path, 1).read() ?? {};
  const found = init ?? keeper ?? process;
  return found && isAlive(found) ? found : undefined;
}

/** Its guest agent, keeper or QEMU, if it has one now. */
export function guestOf(site: Site, { id, driver }: Subject): ProcessIdentity | undefined {
  if (driver === "process") return processIn(join(site.home, "keepers", id, "machine.json"));
  try {
    const machine = site.rows<WorkloadRecord>("workloads").find((record) => record.id === id)?.machine;
    return machine ? processIn(join(site.home, "machines", driver, machine, "machine.json")) : undefined;
  } catch {
    // The database was copied in the middle of a checkpoint.
    return undefined;
  }
}

export function routerOf(site: Site): ProcessIdentity | undefined {
  return processIn(join(site.home, "network/router.json"));
}
