import { writeFileSync } from "node:fs";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { backUp } from "../../../core/data/back-up.js";
import { type Backup, SNAPSHOTS, shortId } from "../../../core/data/backup.js";
import { listBackups, tierOn } from "../../../core/data/catalogue.js";
import type { TestResult } from "../../../core/data/ledger.js";
import { recoverHost } from "../../../core/data/recover-host.js";
import { replaceHost } from "../../../core/data/replacement.js";
import { restore } from "../../../core/data/restore.js";
import { restoreTest } from "../../../core/data/restore-test.js";
import { removeBackup, targetNamed } from "../../../core/data/retire.js";
import { checkStorage } from "../../../core/data/rounds.js";
import { statusOf, UNSHOWN_CODE } from "../../../core/data/status.js";
import type { Progress } from "../../../core/image.js";
import { reporting } from "../../../http/streams.js";
import type * as pb from "../../../wire/gen/hostler/v1/backup_pb.js";
import { optionalBigInt } from "../../../wire/numbers.js";
import type { Door } from "../door.js";

const MOST_UNREAD_STEPS = 64;

/** The work does not wait for its watcher, who misses steps instead. */
function withSteps<T extends { step?: string }>(
  signal: AbortSignal,
  work: (progress: Progress) => Promise<T>,
): AsyncIterable<T> {
  return reporting<T>(signal, (report) => {
    let unread = 0;
    return work((step) => {
      if (unread >= MOST_UNREAD_STEPS) return;
      unread++;
      void report({ step } as T).then(() => unread--);
    });
  });
}

export function backupHandlers({ core, data, instances, caller, agent }: Door): ServiceImpl<typeof pb.BackupService> {
  const keep = (configuration: string, progress: (step: string) => void): void => {
    if (!configuration) return;
    const file = `${agent.configFile}.recovered`;
    writeFileSync(file, configuration, { encoding: "base64", mode: 0o600 });
    progress(`the lost host's settings are in ${file}; copy what still holds, above all operator_key`);
  };
  const describe = (backup: Backup): MessageInitShape<typeof pb.BackupSchema> => {
    const { instance, foundOn, at, cause, name, set, lineage, id } = backup;
    const passed = data.ledgers.of(lineage).verdicts[id];
    return {
      ...{ id: shortId(backup), instance, storage: foundOn, cause, name, volume: set, createdAtMs: BigInt(at) },
      tier: tierOn(data, foundOn),
      verdict: passed === undefined ? "untested" : passed ? "good" : "failed",
    };
  };

  return {
    backUp: ({ instance, storage, force }, { signal }) =>
      withSteps<MessageInitShape<typeof pb.BackUpResponseSchema>>(signal, async (progress) => {
        const { backups, failures } = await backUp(data, caller, instances.get(instance), { storage, force, progress });
        const reminder = data.repositories.hasUnshownCode && storage !== SNAPSHOTS ? [UNSHOWN_CODE] : [];
        return {
          backups: backups.map(describe),
          failures,
          warnings: [...new Set(backups.flatMap(({ warnings }) => warnings)), ...reminder],
        };
      }),
    listBackups: async ({ instance }, { signal }) => {
      const { backups, problems } = await listBackups(data, signal);
      return { backups: backups.filter((each) => !instance || each.instance === instance).map(describe), problems };
    },
    getBackupStatus: ({ instance }) => ({
      series: (instance ? [instances.get(instance)] : instances.all())
        .flatMap((each) => statusOf(data, each))
        .map(({ instance, storage, set, last, good, dueAt, overdue, problem, test }) => ({
          ...{ instance, storage, volume: set, overdue, problem, lastTest: test && describeTest(test) },
          ...{
            lastAtMs: optionalBigInt(last?.at),
            lastGoodAtMs: optionalBigInt(good?.at),
            dueAtMs: optionalBigInt(dueAt),
          },
        })),
    }),
    restore: ({ instance, from, to, confirmed }, { signal }) =>
      withSteps<MessageInitShape<typeof pb.RestoreResponseSchema>>(signal, async (progress) => ({
        backup: describe(await restore(data, caller, { instance, from, to, confirmed, progress, signal })),
      })),
    restoreTest: ({ instance, from }, { signal }) =>
      withSteps<MessageInitShape<typeof pb.RestoreTestResponseSchema>>(signal, async (progress) => ({
        result: describeTest(await restoreTest(data, caller, instances.get(instance), { from, progress })),
      })),
    checkBackups: async ({ storage, readPercent }) => {
      core.gate.requireOwner(caller, "checking backups");
      core.gate.admit(caller, "backup");
      await checkStorage(
        data,
        storage === SNAPSHOTS ? storage : targetNamed(data, storage).spec.id,
        Math.min(100, readPercent),
      );
      return {};
    },
    removeBackup: ({ backup, confirmed }, { signal }) =>
      removeBackup(data, caller, backup, confirmed, signal).then(() => ({})),
    takeRecoveryCode: async ({ renew }) => {
      core.gate.requireOwner(caller, "the recovery code");
      const secret = await data.repositories.takeRecoveryCode(renew);
      if (renew) core.events.publish("backup.code_renewed", "");
      data.audit.append({
        actor: caller.door,
        action: `${renew ? "renew" : "show"} recovery code`,
        target: "",
        outcome: "done",
      });
      // A target learns of a new code with its next use.
      if (renew) await listBackups(data, AbortSignal.timeout(120_000)).catch(() => {});
      return { secret };
    },
    getBackupKey: async ({ storage }, { signal }) => {
      core.gate.requireOwner(caller, "the backups' key");
      return {
        secret: await data.targets.use(storage, (place) => data.repositories.passwordOf(storage, place, signal)),
      };
    },
    recover: ({ storage, recoveryCode: code, confirmed, escrow }, { signal }) =>
      withSteps<MessageInitShape<typeof pb.RecoverResponseSchema>>(signal, async (progress) => ({
        instances: escrow
          ? await replaceHost(data, caller, escrow, {
              code,
              confirmed,
              progress,
              signal,
              keep: (text, access) => {
                agent.fleet.inherit(access);
                keep(text, progress);
              },
            })
          : await recoverHost(data, caller, { storage, code, confirmed, progress, signal }),
      })),
  };
}

function describeTest({ backup, at, ...rest }: TestResult): MessageInitShape<typeof pb.RestoreTestResultSchema> {
  return { ...rest, backup: shortId(backup), atMs: BigInt(at) };
}
