// What an agent does first in a home that has been moved or copied.
import { closeSync, existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { factOf } from "../../core/facts.js";
import type { Store } from "../../core/store.js";
import type { WorkloadRecord } from "../../core/workload.js";
import { Cgroup } from "../../linux/cgroup.js";
import { tryLock } from "../../linux/descriptors.js";
import { bootId, isAlive, killAndWait, sendSignal } from "../../linux/processes.js";
import { until } from "../../wire/deadline.js";
import { HostlerError, unless } from "../../wire/errors.js";
import { randomId } from "../../wire/names.js";
import type { Config } from "../config.js";
import { DATABASE } from "./database-files.js";
import { folderOf, type HomeIdentity, identityFile, isSameFolder, originalRemains, readIdentity } from "./identity.js";
import { type ProcessRecord, processRecords } from "./recorded-processes.js";

const ROUTER_EXIT_MS = 5000;
const COPIED = "this home is a copy, and has only its disk";

/** Where the home's records come from. `original` is absent if that home cannot be found. */
export type Provenance =
  | { is: "own" }
  | { is: "moved"; records: ProcessRecord[] }
  | { is: "copy"; original: string | undefined; isInUse: boolean; records: ProcessRecord[] };

/** Changes nothing. */
export async function examineHome(home: string): Promise<Provenance> {
  const identity = readIdentity(home);
  const isRenamed = identity !== undefined && isSameFolder(home, identity);
  if (isRenamed && identity.path === home) return { is: "own" };
  const records = processRecords(home);
  if (isRenamed) return { is: "moved", records };
  const running = records.filter(({ alive }) => alive.length > 0);
  if (identity && originalRemains(home, identity)) {
    if ((statSync(join(home, DATABASE), { throwIfNoEntry: false })?.nlink ?? 1) > 1) {
      const shared = `${home} shares its files with ${identity.path} by hard links`;
      throw new HostlerError("conflict", `${shared}; copy it with "cp -a" instead`);
    }
    return { is: "copy", original: identity.path, isInUse: isInUse(identity.path), records };
  }
  if (running.length === 0) return { is: "moved", records };
  for (const record of running) if (await record.answersHere()) return { is: "moved", records };
  if (identity && running.some((record) => record.runsFromDeleted(identity.path))) return { is: "moved", records };
  return { is: "copy", original: undefined, isInUse: true, records };
}

/** Makes the records this home's own. Each step is safe to repeat. */
export async function settleHome(
  home: string,
  provenance: Provenance,
  { store, config, notify }: { store: Store; config: Config; notify(notice: string): void },
): Promise<void> {
  if (provenance.is === "own") return;
  const file = identityFile(home);
  const before = readIdentity(home);
  if (provenance.is === "copy") {
    const original = provenance.original ?? "another home on this host";
    const shared = sharedThings(home, store, config);
    if (shared.length > 0 && (provenance.isInUse || !before?.takesOver)) throw refusal(home, original, shared);
    if (!before?.takesOver || provenance.isInUse) separateSandboxes(store);
    for (const record of provenance.records) record.forget();
    notify(
      `${home} is a copy of ${original}, whose processes were left alone. ` +
        'Its sandboxes have only their disks; "hostler resume" starts one',
    );
  } else for (const record of provenance.records) await endIfCutOff(home, record);
  for (const record of provenance.records) record.useVolumesIn(join(home, "volumes"));
  const identity: HomeIdentity = {
    id: (provenance.is === "moved" && before?.id) || randomId(),
    path: home,
    folder: folderOf(home) ?? "",
    boot: bootId(),
  };
  // An agent must be able to start on a full disk. The next one then comes to the same finding.
  unless(provenance.is === "moved" ? ["ENOSPC", "EDQUOT"] : [], () => file.write(identity, true));
}

/** Ends a helper process that cannot work in the home's new place. The agent then starts another. */
async function endIfCutOff(home: string, record: ProcessRecord): Promise<void> {
  const { keeper, init, paused, cgroup, process: router } = record.fields;
  // Its socket stayed on the old filesystem. A server whose keeper has ended is stopped gracefully, and restarted.
  if (keeper && isAlive(keeper) && !(await record.answersHere())) await killAndWait(keeper);
  // A paused container is frozen on its old disk. Without its processes, a resume starts it from the new one.
  if (paused && init && isAlive(init) && !(await record.answersHere())) {
    sendSignal(init.pid, "SIGKILL");
    if (cgroup) await new Cgroup(cgroup).setFrozen(false);
    await killAndWait(init);
  }
  if (record.kind !== "router" || !router || !isAlive(router)) return;
  const command = unless(["ENOENT", "ESRCH"], () => readFileSync(`/proc/${router.pid}/cmdline`, "utf8"));
  if (command?.includes(JSON.stringify(join(home, "network")))) return;
  // It knows its folder by the old path. Asked to end, it takes its interface off the host.
  sendSignal(router.pid, "SIGTERM");
  await until({ ms: ROUTER_EXIT_MS, waitingFor: "the router to exit" }, () => !isAlive(router)).catch(() =>
    killAndWait(router),
  );
}

function isInUse(home: string): boolean {
  if (processRecords(home).some(({ alive }) => alive.length > 0)) return true;
  const path = join(home, "agent.lock");
  const lock = existsSync(path) ? unless(["EACCES", "EROFS"], () => tryLock(path) ?? "held") : undefined;
  if (typeof lock === "number") closeSync(lock);
  return lock === "held";
}

/** What lies outside the home, and so was not copied with it. Two agents would both act on it. */
function sharedThings(home: string, store: Store, config: Config): string[] {
  const found = {
    instances: config.instance.length > 0 || store.table("instances").all().length > 0,
    "storage targets": config.storage.length > 0 || store.table("storage").all().length > 0,
    "place in a fleet": config.agent.nats_url || factOf(store, "fleet").get(),
    tunnel: config.tunnel || factOf(store, "tunnel").get(),
    "break-glass access": existsSync(join(home, "break-glass/grant.json")),
  };
  return Object.entries(found).flatMap(([name, isThere]) => (isThere ? name : []));
}

function refusal(home: string, original: string, shared: string[]): HostlerError {
  return new HostlerError(
    "conflict",
    `${home} is a copy of ${original}, and would act on the same ${shared.join(", ")}. Nothing has been touched. ` +
      'If it is to replace the original, stop that one\'s workloads and agent, then run "hostler state take-over" here',
  );
}

/** The host's ports stay with the original, as they do at a fork. */
function separateSandboxes(store: Store): void {
  const workloads = store.table<WorkloadRecord>("workloads");
  for (const record of workloads.all()) {
    const wasRunning = record.status === "running" || record.status === "warm";
    workloads.put(record.id, {
      ...record,
      ...(wasRunning && { status: "stopped", detail: COPIED }),
      spec: { ...record.spec, ports: [] },
    });
  }
  store.sync();
}
