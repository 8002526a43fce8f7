// Measuring and freezing a workload that has no cgroup, by going through its processes one by one.
import { readdirSync, readFileSync } from "node:fs";
import { until } from "../wire/deadline.js";
import { unless } from "../wire/errors.js";
import type { Cgroup } from "./cgroup.js";
import { allProcesses, sendSignal, sessionTree } from "./processes.js";

const GONE = ["ENOENT", "ESRCH", "EACCES"];

function tree(pid: number): number[] {
  const tasks = unless(GONE, () => readdirSync(`/proc/${pid}/task`)) ?? [];
  const children = tasks.flatMap(
    (task) => unless(GONE, () => readFileSync(`/proc/${pid}/task/${task}/children`, "latin1"))?.match(/\d+/g) ?? [],
  );
  return [pid, ...children.flatMap((child) => tree(Number(child)))];
}

/** By its cgroup where that counts for us. */
export function measureProcesses(
  cgroup: Cgroup,
  init: number | undefined,
): { cpuSeconds?: number; memoryBytes?: number } {
  if (cgroup.has("memory") && cgroup.has("cpuacct"))
    return { cpuSeconds: cgroup.cpuSeconds(), memoryBytes: cgroup.memoryBytes() };
  if (init === undefined) return {};
  const usage = { cpuSeconds: 0, memoryBytes: 0 };
  for (const pid of tree(init)) {
    const read = (file: string): string => unless(GONE, () => readFileSync(`/proc/${pid}/${file}`, "latin1")) ?? "";
    // A process's own ticks, then those of the children that it has reaped.
    const ticks = read("stat")
      .replace(/^.*\) /s, "")
      .split(" ")
      .slice(11, 15);
    usage.cpuSeconds += ticks.reduce((sum, count) => sum + Number(count), 0) / 100;
    usage.memoryBytes += 1024 * Number(/^RssAnon:\s*(\d+)/m.exec(read("status"))?.[1] ?? 0);
  }
  return usage;
}

/** What `init` and its descendants, living or reaped, have written to files, less what they deleted before it was stored. */
export function bytesWrittenBy(init: number): number {
  return tree(init).reduce((sum, pid) => {
    const io = unless([...GONE, "EPERM"], () => readFileSync(`/proc/${pid}/io`, "latin1")) ?? "";
    const count = (key: string): number => Number(new RegExp(`^${key}: (\\d+)`, "m").exec(io)?.[1] ?? 0);
    return sum + count("write_bytes") - count("cancelled_write_bytes");
  }, 0);
}

/** `signal` sends to processes that may belong to another of the sandbox's users. */
export async function setTreeStopped(
  init: number,
  stopped: boolean,
  signal: (pids: number[], name: "SIGSTOP" | "SIGCONT") => Promise<void>,
): Promise<void> {
  const members = (): ReturnType<typeof allProcesses> => sessionTree(init, allProcesses());
  if (!stopped) {
    await signal(
      members().map(({ pid }) => pid),
      "SIGCONT",
    );
    sendSignal(init, "SIGCONT");
    return;
  }
  await until({ ms: 30_000, waitingFor: "the sandbox's processes to stop" }, async () => {
    const running = members().filter(({ state }) => !"TtZ".includes(state));
    await signal(
      running.map(({ pid }) => pid),
      "SIGSTOP",
    );
    return running.length === 0;
  });
}
