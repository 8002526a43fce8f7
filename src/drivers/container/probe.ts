import type { Check } from "../../core/driver.js";
import type { CgroupPaths } from "../../linux/cgroup-layout.js";
import { runsSystemd } from "../../linux/init-system.js";
import { hasLoopDevices } from "../../linux/loop.js";
import { findProgram, requireTools, type Tool } from "../../linux/packages.js";
import { withPrivateMounts } from "../../linux/private-mounts.js";
import { runTool } from "../../linux/tool.js";
import type { UserNamespace } from "../../linux/user-namespace.js";
import { messageOf } from "../../wire/errors.js";
import { OciRuntime } from "./oci-runtime.js";

const LIMIT_NAMES = { memory: "memory", cpu: "CPU", pids: "process" } as const;

export function canLimitDisks(ids: UserNamespace): boolean {
  return ids.privileged && hasLoopDevices();
}

export function requireContainerTools(ids: UserNamespace, ociRuntime: string | undefined): void {
  const runtime: Tool[] = ociRuntime || findProgram("runc") ? [] : ["crun"];
  const mounting: Tool[] = ids.privileged ? ["mkfs.ext4"] : ["mount", "nsenter"];
  requireTools("containers", [...runtime, ...mounting, "unshare", "ldd"]);
}

/** What containers lack on this machine, for this user, and how to get it. */
export function shortcomings(ids: UserNamespace, { version, controllers }: CgroupPaths): string[] {
  const found: string[] = [];
  const unenforced = Object.entries(LIMIT_NAMES).flatMap(([key, name]) => (key in controllers ? [] : [name]));
  if (unenforced.length > 0) {
    const delegate =
      runsSystemd() && !ids.privileged
        ? 'run "loginctl enable-linger", so that systemd keeps one for you, and then "hostler shutdown"'
        : "start the agent in a delegated cgroup";
    const remedy = version === 2 ? delegate : "run the agent as root, with the cgroup tree writable";
    found.push(`${unenforced.join(", ")} limits are not enforced, for want of a cgroup of our own; ${remedy}`);
  }
  if (!canLimitDisks(ids)) found.push("disk limits are not enforced, as they need root and loop devices");
  if (!ids.hasUsers) {
    found.push(
      "root is the only user inside; for more, install newuidmap and get a range in /etc/subuid and /etc/subgid",
    );
  }
  return found;
}

export async function probeContainers(options: {
  ids: UserNamespace;
  cgroupBase: CgroupPaths;
  ociRuntime?: string | undefined;
  runtimeState: string;
}): Promise<Check[]> {
  const { ids, cgroupBase, ociRuntime, runtimeState } = options;
  try {
    requireContainerTools(ids, ociRuntime);
    const { version } = await OciRuntime.find(ociRuntime, ids.privileged, runtimeState);
    await runTool(await ids.command(withPrivateMounts(["true"])), { purpose: "make a mount namespace" });
    return [
      { name: "containers", status: "ok", detail: `${version}, cgroup v${cgroupBase.version}` },
      ...shortcomings(ids, cgroupBase).map((detail): Check => ({ name: "containers", status: "limited", detail })),
    ];
  } catch (error) {
    return [{ name: "containers", status: "missing", detail: messageOf(error) }];
  }
}
