// The report's view of what the agent looks after. It takes named facts only: settings, and the words of tools and
// servers, may hold secrets.

import type { Mark } from "../../core/data/backup.js";
import { lastCheckOf } from "../../core/data/checks.js";
import type { Data } from "../../core/data/data.js";
import { statusOf } from "../../core/data/status.js";
import type { Instance } from "../../core/instances/instance.js";
import { isCrashLooping } from "../../core/instances/restart-policy.js";
import { isGuest } from "../../core/instances/spec.js";
import type { BackupReport, InstanceReport, StorageReport } from "../../wire/report.js";
import type { Telemetry } from "../telemetry.js";

export function timeOf(ms: number): string {
  return new Date(ms).toISOString();
}

function markOf(mark: Mark | undefined): BackupReport["last"] {
  return mark && { id: mark.id, at: timeOf(mark.at) };
}

export async function instanceReport(instance: Instance, telemetry: Telemetry): Promise<InstanceReport> {
  const { id, spec, uptimeSeconds, current } = instance;
  const { desired, declared, restarts, launched = spec.launch } = instance.record;
  const memoryBytes = current?.run.measure().memoryBytes;
  // The instance's own answer would look at the root without a deadline.
  const state = launched ? instance.state : (await telemetry.space(spec.root)) ? "configured" : "missing_root";
  const image = isGuest(launched) ? launched.image : undefined;
  const crashLoop = isCrashLooping(instance.record, uptimeSeconds);
  return {
    id,
    state,
    desired,
    declared,
    driver: launched?.driver,
    image,
    uptimeSeconds,
    restarts,
    crashLoop,
    memoryBytes,
    limits: launched && "limits" in launched ? launched.limits : undefined,
  };
}

export function storageReports(data: Data): StorageReport[] {
  return data.targets
    .all()
    .map(({ spec: { id, type, role, state: wanted }, state, unseen, since, totalBytes, freeBytes }) => {
      const check = lastCheckOf(data, id);
      const lastCheck = check && { at: timeOf(check.at), passed: !check.problem };
      return { id, type, role, state, unseen, wanted, since: timeOf(since), totalBytes, freeBytes, lastCheck };
    });
}

export function backupReports(data: Data): BackupReport[] {
  const series = data.instances.all().flatMap((instance) => statusOf(data, instance));
  return series.map(({ instance, storage, set, last, good, dueAt, overdue, failure, test, testOverdue }) => ({
    ...{ instance, storage, set, last: markOf(last), lastGood: markOf(good), overdue },
    dueAt: dueAt && Number.isFinite(dueAt) ? timeOf(dueAt) : undefined,
    failures: failure?.count ?? 0,
    restoreTestOverdue: testOverdue,
    restoreTest: test && {
      at: timeOf(test.at),
      backup: test.backup.id,
      passed: test.passed,
      durationMs: test.durationMs,
    },
  }));
}
