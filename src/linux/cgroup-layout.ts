import { accessSync, constants, existsSync, readFileSync, writeFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { basename, dirname, join, relative } from "node:path";
import { makeFolders, makeFoldersSync } from "./folders.js";
import { SERVICE_UNIT } from "./home.js";

export const CONTROLLERS = ["memory", "cpu", "cpuacct", "pids", "freezer"] as const;
export type Controller = (typeof CONTROLLERS)[number];

/** Where an agent that is alone in a v2 cgroup moves to, since one that holds processes cannot have children. */
const AGENT_LEAF = "hostler-agent";
export const SERVICE_SLICE = "hostler.slice";
/** Beneath the workloads' place, for processes that serve them all. */
const SHARED_LEAF = "shared";

/** A cgroup's directories, or the ones beneath which new cgroups go. */
export interface CgroupPaths {
  version: 1 | 2;
  /** The controllers that we can use. On v2 they share one directory. */
  controllers: Partial<Record<Controller, string>>;
  /** In every hierarchy, used or not: runc joins them all. */
  everywhere: string[];
}

interface Hierarchy {
  /** Empty for v2. */
  controllers: string[];
  mountPoint: string;
  /** The directory of our own cgroup. */
  own: string;
}

export function parseHierarchies(membership: string, mountinfo: string): Hierarchy[] {
  const mounts = mountinfo.split("\n").flatMap((row) => {
    const [, , , root = "", mountPoint = ""] = row.split(" ");
    const [type = "", , options = ""] = row.split(" - ")[1]?.split(" ") ?? [];
    return type.startsWith("cgroup") ? [{ root, mountPoint, type, options: options.split(",") }] : [];
  });
  return [...membership.matchAll(/^\d+:([^:]*):(.*)$/gm)].flatMap(([, list = "", path = ""]) => {
    const controllers = list ? list.split(",") : [];
    const found = mounts.findLast(({ type, options }) =>
      list ? type === "cgroup" && controllers.every((name) => options.includes(name)) : type === "cgroup2",
    );
    if (!found) return [];
    return [{ controllers, mountPoint: found.mountPoint, own: join(found.mountPoint, relative(found.root, path)) }];
  });
}

function ownHierarchies(): Hierarchy[] {
  return parseHierarchies(read("/proc/self/cgroup"), read("/proc/self/mountinfo"));
}

/**
 * The service's workloads go beside its cgroup. Beneath it they would share its limits, and on v2 systemd could not
 * start it again, since a cgroup whose children have controllers takes no process.
 */
function besideService(own: string): string | undefined {
  const at = `${own}/`.indexOf(`/${SERVICE_SLICE}/${SERVICE_UNIT}/`);
  return at < 0 ? undefined : join(own.slice(0, at), SERVICE_SLICE, "workloads");
}

/** The place of the service's workloads in each hierarchy. Empty unless this process is part of the service. */
export function serviceWorkloadCgroups(): string[] {
  return ownHierarchies().flatMap(({ own }) => besideService(own) ?? []);
}

/** Frees a process that outlives the agent from the service's limits. If that fails, it works on within them. */
export async function leaveServiceCgroup(pid: number | undefined): Promise<void> {
  const move = async (base: string): Promise<void> => {
    await makeFolders(join(base, SHARED_LEAF));
    await writeFile(join(base, SHARED_LEAF, "cgroup.procs"), `${pid}`);
  };
  if (pid) await Promise.allSettled(serviceWorkloadCgroups().map(move));
}

/** On v2, our cgroup if we cannot make workloads' cgroups beneath it, as when a login shell is in it too. */
export function sharedUnifiedCgroup(): string | undefined {
  const unified = unifiedOnly(ownHierarchies());
  if (!unified) return undefined;
  const { own } = unified;
  const isOurs = besideService(own) || basename(own) === AGENT_LEAF || (isAloneIn(own) && isWritable(own));
  return isOurs ? undefined : own;
}

/** The v2 hierarchy, unless the controllers are on v1. */
function unifiedOnly(hierarchies: Hierarchy[]): Hierarchy | undefined {
  if (hierarchies.some(({ controllers }) => controllers.includes("memory"))) return undefined;
  return hierarchies.find(({ controllers }) => controllers.length === 0);
}

function isAloneIn(cgroup: string): boolean {
  return read(join(cgroup, "cgroup.procs")).trim() === `${process.pid}`;
}

/** Finds, and on v2 prepares, the place for workloads' cgroups: beneath the agent's own wherever that can be. */
export function findCgroupBase(): CgroupPaths {
  const hierarchies = ownHierarchies();
  const unified = unifiedOnly(hierarchies);
  if (unified) return unifiedBase(unified);
  const usable = hierarchies
    .map(({ controllers, own }) => ({ controllers, own: besideService(own) ?? own }))
    .filter(({ own }) => isWritable(own));
  const controllers = usable.flatMap(({ controllers: names, own }) =>
    CONTROLLERS.filter((name) => names.includes(name)).map((name) => [name, own]),
  );
  return { version: 1, controllers: Object.fromEntries(controllers), everywhere: usable.map(({ own }) => own) };
}

function unifiedBase({ own, mountPoint }: Hierarchy): CgroupPaths {
  const isRoot = !existsSync(join(own, "cgroup.type"));
  const beside = besideService(own);
  let base = own;
  if (beside) base = beside;
  else if (!isRoot && isAloneIn(own) && basename(own) !== AGENT_LEAF && isWritable(own)) {
    makeFoldersSync(join(own, AGENT_LEAF));
    writeFileSync(join(own, AGENT_LEAF, "cgroup.procs"), `${process.pid}`);
  } else if (!isRoot && own !== mountPoint) {
    // We share our cgroup, with a login shell for instance, so workloads go beside it.
    base = dirname(own);
  } else if (!isRoot) return { version: 2, controllers: {}, everywhere: [] };
  if (!isWritable(base)) return { version: 2, controllers: {}, everywhere: [] };

  const limiting = (["memory", "cpu", "pids"] as const).filter((name) => enable(base, name));
  const controllers = [...limiting, "cpuacct", "freezer"].map((name) => [name, base]);
  return { version: 2, controllers: Object.fromEntries(controllers), everywhere: [base] };
}

function enable(directory: string, controller: Controller): boolean {
  try {
    writeFileSync(join(directory, "cgroup.subtree_control"), `+${controller}`);
    return true;
  } catch {
    return false;
  }
}

function isWritable(directory: string): boolean {
  try {
    accessSync(directory, constants.W_OK);
    accessSync(join(directory, "cgroup.procs"), constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function read(path: string): string {
  return readFileSync(path, "utf8");
}
