// systemd owns every cgroup that it has not delegated, and may undo what others write there. So an agent that finds
// itself in somebody else's unit asks for a scope of its own.
import { existsSync, readFileSync, readlinkSync } from "node:fs";
import { userInfo } from "node:os";
import { until } from "../wire/deadline.js";
import { messageOf, unless } from "../wire/errors.js";
import { randomId } from "../wire/names.js";
import { sharedUnifiedCgroup } from "./cgroup-layout.js";
import { runsSystemd } from "./init-system.js";
import { runTool } from "./tool.js";
import { isPrivileged } from "./user-namespace.js";

const SCOPE_MS = 30_000;
const MANAGER = ["org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager"];

/** Moves this process into a new delegated scope, where that is of use. systemd removes it with its last process. */
export async function enterOwnScope({ onDemand }: { onDemand: boolean }): Promise<void> {
  const shared = runsSystemd() && sharesPidsWithSystemd() ? sharedUnifiedCgroup() : undefined;
  // A service that runs us in the foreground means to stop and to limit us.
  if (!shared || (shared.endsWith(".service") && !onDemand)) return;
  if (!isPrivileged() && !outlivesLogin(shared)) return;

  const unit = `hostler-${randomId()}.scope`;
  const properties = [
    ["Description", "s", "Hostler agent and its workloads"],
    ["PIDs", "au", "1", `${process.pid}`],
    ["Delegate", "b", "true"],
    ["TasksMax", "t", `${2n ** 64n - 1n}`],
    ["CollectMode", "s", "inactive-or-failed"],
  ];
  // Otherwise one sandbox that passes its memory limit ends them all. Before systemd 253, scopes lack this policy.
  const surviveOom = ["OOMPolicy", "s", "continue"];
  await startScope(unit, [...properties, surviveOom]).catch((error: unknown) =>
    messageOf(error).includes("OOMPolicy") ? startScope(unit, properties) : Promise.reject(error),
  );
  await until({ ms: SCOPE_MS, waitingFor: `systemd to start ${unit}` }, () =>
    readFileSync("/proc/self/cgroup", "utf8").includes(unit),
  );
}

function startScope(unit: string, properties: string[][]): Promise<string> {
  const busctl = ["busctl", isPrivileged() ? "--system" : "--user", "call", ...MANAGER];
  const call = [
    "StartTransientUnit",
    "ssa(sv)a(sa(sv))",
    unit,
    "fail",
    `${properties.length}`,
    ...properties.flat(),
    "0",
  ];
  // cron and su leave this unset.
  const env = { XDG_RUNTIME_DIR: `/run/user/${process.getuid?.()}` };
  return runTool([...busctl, ...call], { purpose: "get a cgroup from systemd", env, timeoutMs: SCOPE_MS });
}

/** From a container that sees the host's bus, our pid would name some other process. */
function sharesPidsWithSystemd(): boolean {
  const init = unless(["ENOENT", "EACCES", "EPERM"], () => readFileSync("/proc/1/comm", "utf8"));
  return init === "systemd\n" && readlinkSync("/proc/self") === `${process.pid}`;
}

/** A user's manager ends its scopes at the last logout, unless the user lingers. What stays in a login's own scope lives on. */
function outlivesLogin(cgroup: string): boolean {
  const isUnderManager = cgroup.includes(`/user@${process.getuid?.()}.service/`);
  return isUnderManager || existsSync(`/var/lib/systemd/linger/${userInfo().username}`);
}
