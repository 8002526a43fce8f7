import type { Workload } from "../../src/wire/gen/hostler/v1/fleet_pb.js";
import type { Instance } from "../../src/wire/gen/hostler/v1/instance_pb.js";
import type { Sandbox } from "../../src/wire/gen/hostler/v1/sandbox_pb.js";
import { linkTo } from "../router.js";

/** A sandbox or an instance, from an agent or from a hub's index. `host` is empty under `hostler ui`. */
export interface Summary extends Omit<Workload, "$typeName"> {
  cpuPercent?: number | undefined;
  memoryBytes?: bigint | undefined;
}

const HERE = { hostName: "", hostState: "online" };

export function ofSandbox({ id, name, host, status, driver, image, createdAtMs, usage }: Sandbox): Summary {
  const { cpuPercent, memoryBytes } = (status === "running" && usage) || {};
  return { ...HERE, kind: "sandbox", id, name, host, status, driver, image, createdAtMs, cpuPercent, memoryBytes };
}

export function ofInstance(
  { id, label, state, driver, image, createdAtMs, memoryBytes }: Instance,
  host: string,
): Summary {
  return { ...HERE, kind: "instance", id, name: label, host, status: state, driver, image, createdAtMs, memoryBytes };
}

export function titleOf({ name, id }: Summary): string {
  return name || id;
}

/** An instance's id is unique only on its host. */
export function pageOf({ kind, id, host }: Pick<Summary, "kind" | "id" | "host">): string {
  if (kind === "sandbox") return linkTo("sandboxes", id);
  return host ? linkTo("hosts", host, "instances", id) : linkTo("instances", id);
}

/** Whether a guest takes commands. One that sleeps is woken by them. */
export function isReachable(status: string): boolean {
  return ["running", "warm", "asleep", "starting"].includes(status);
}
