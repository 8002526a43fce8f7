import { accessSync, constants, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join, relative } from "node:path";

export const CONTROLLERS = ["memory", "cpu", "cpuacct", "pids", "freezer"] as const;
export type Controller = (typeof CONTROLLERS)[number];

/** Where an agent that is alone in a v2 cgroup moves to, since one that holds processes cannot have children. */
const AGENT_LEAF = "hostler-agent";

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

/** Finds, and on v2 prepares, the place for workloads' cgroups: beneath the agent's own wherever that can be. */
export function findCgroupBase(): CgroupPaths {
  const hierarchies = parseHierarchies(read("/proc/self/cgroup"), read("/proc/self/mountinfo"));
  const unified = hierarchies.find(({ controllers }) => controllers.length === 0);
  if (unified && !hierarchies.some(({ controllers }) => controllers.includes("memory"))) return unifiedBase(unified);
  const usable = hierarchies.filter(({ own }) => isWritable(own));
  const controllers = usable.flatMap(({ controllers: names, own }) =>
    CONTROLLERS.filter((name) => names.includes(name)).map((name) => [name, own]),
  );
  return { version: 1, controllers: Object.fromEntries(controllers), everywhere: usable.map(({ own }) => own) };
}

function unifiedBase({ own, mountPoint }: Hierarchy): CgroupPaths {
  const isRoot = !existsSync(join(own, "cgroup.type"));
  const alone = read(join(own, "cgroup.procs")).trim() === `${process.pid}`;
  let base = own;
  if (!isRoot && alone && basename(own) !== AGENT_LEAF && isWritable(own)) {
    mkdirSync(join(own, AGENT_LEAF), { recursive: true });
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
