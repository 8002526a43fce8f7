// What the unit does as root around each run of the agent.
import { chownSync, existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { SERVICE_SLICE, serviceWorkloadCgroups } from "../../linux/cgroup-layout.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { type InstalledService, SERVICE_UNIT } from "../../linux/home.js";
import { killAndWait, sendSignal } from "../../linux/processes.js";
import { until } from "../../wire/deadline.js";
import { unless } from "../../wire/errors.js";
import { requireUser } from "./account.js";
import { HOST_STOPPING_PATH } from "./files.js";
import { lockHolder, secureHome } from "./service-home.js";

const GONE = ["ENOENT", "ENODEV", "ESRCH"];
/** For what still runs when the host stops, between SIGTERM and SIGKILL. */
const GRACE_MS = 3000;

export function isInService(pid: number): boolean {
  const membership = unless(GONE, () => readFileSync(`/proc/${pid}/cgroup`, "utf8"));
  return membership?.includes(`/${SERVICE_SLICE}/${SERVICE_UNIT}`) ?? false;
}

export async function beforeStart({ user: name, home }: InstalledService): Promise<void> {
  rmSync(HOST_STOPPING_PATH, { force: true });
  const user = await requireUser(name);
  for (const base of serviceWorkloadCgroups()) {
    makeFoldersSync(base);
    const delegated = ["", "cgroup.procs", "cgroup.threads", "cgroup.subtree_control"].map((file) => join(base, file));
    // On v2, moving a process takes the right to write that file in the ancestor that its two cgroups share.
    if (existsSync(join(base, "cgroup.controllers"))) delegated.push(join(dirname(base), "cgroup.procs"));
    for (const path of delegated) unless(["ENOENT"], () => chownSync(path, user.uid, user.gid));
  }
  secureHome(home, user);
}

export async function afterStop({ home }: InstalledService): Promise<void> {
  // systemd kills the main process alone. A hung agent beneath it would keep the lock from every later one.
  const agent = lockHolder(home);
  if (agent && isInService(agent.pid)) await killAndWait(agent);
  if (existsSync(HOST_STOPPING_PATH)) await endWorkloads();
}

/** No unit owns them, so they would keep filesystems busy, and a container's init would hold the shutdown up. */
async function endWorkloads(): Promise<void> {
  const bases = serviceWorkloadCgroups();
  const members = (): number[] => [...new Set(bases.flatMap(membersOf))];
  for (const pid of members()) sendSignal(pid, "SIGTERM");
  await until({ ms: GRACE_MS, waitingFor: "workloads to end" }, () => members().length === 0).catch(() => {});
  for (const pid of members()) sendSignal(pid, "SIGKILL");
}

function membersOf(cgroup: string): number[] {
  const own = unless(GONE, () => readFileSync(join(cgroup, "cgroup.procs"), "latin1").match(/^[1-9]\d*$/gm)) ?? [];
  const entries = unless(GONE, () => readdirSync(cgroup, { withFileTypes: true })) ?? [];
  const children = entries.filter((entry) => entry.isDirectory()).map(({ name }) => join(cgroup, name));
  return [...own.map(Number), ...children.flatMap(membersOf)];
}
