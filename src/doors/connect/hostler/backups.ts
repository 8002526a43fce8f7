import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ServiceImpl } from "@connectrpc/connect";
import { isScoped, sees } from "../../../core/authority/scope.js";
import { backUp } from "../../../core/data/back-up.js";
import { type Backup, SNAPSHOTS, shortId } from "../../../core/data/backup.js";
import { listBackups, tierOn } from "../../../core/data/catalogue.js";
import { checkBackups } from "../../../core/data/checks.js";
import { backupKey, takeRecoveryCode } from "../../../core/data/keys.js";
import type { TestResult } from "../../../core/data/ledger.js";
import { recoverHost } from "../../../core/data/recover-host.js";
import { replaceHost } from "../../../core/data/replacement.js";
import { restore } from "../../../core/data/restore.js";
import { restoreTest } from "../../../core/data/restore-test.js";
import { removeBackup } from "../../../core/data/retire.js";
import { statusOf, UNSHOWN_CODE } from "../../../core/data/status.js";
import type { Progress } from "../../../core/image.js";
import { reporting } from "../../../http/streams.js";
import type * as pb from "../../../wire/gen/hostler/v1/backup_pb.js";
import { optionalBigInt } from "../../../wire/numbers.js";
import type { Door } from "../door.js";
import { unwaited } from "../unwaited.js";

const MOST_UNREAD_STEPS = 64;
/** In place of reasons that could name other instances. */
const SOME_PROBLEM = "a storage could not be read, so this list may be incomplete; tell the host's owner";

function withSteps<T extends { step?: string }>(
  signal: AbortSignal,
  work: (progress: Progress) => Promise<T>,
): AsyncIterable<T> {
  return reporting<T>(signal, (report) => {
    const tell = unwaited(report, MOST_UNREAD_STEPS);
    return work((step) => tell({ step } as T));
  });
}

export function backupHandlers({ data, instances, caller, agent }: Door): ServiceImpl<typeof pb.BackupService> {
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
      const wanted = backups.filter((each) => (!instance || each.instance === instance) && sees(caller, each.instance));
      const isWithheld = isScoped(caller) && problems.length > 0;
      return { backups: wanted.map(describe), problems: isWithheld ? [SOME_PROBLEM] : problems };
    },
    getBackupStatus: ({ instance }) => ({
      series: (instance ? [instances.get(instance)] : instances.all().filter(({ id }) => sees(caller, id)))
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
    checkBackups: ({ storage, readPercent }) => checkBackups(data, caller, storage, readPercent).then(() => ({})),
    removeBackup: ({ backup, confirmed }, { signal }) =>
      removeBackup(data, caller, backup, confirmed, signal).then(() => ({})),
    takeRecoveryCode: async ({ renew }) => ({ secret: await takeRecoveryCode(data, caller, renew) }),
    getBackupKey: async ({ storage }, { signal }) => ({ secret: await backupKey(data, storage, signal) }),
    recover: ({ storage, recoveryCode: code, confirmed, escrow }, { signal }) =>
      withSteps<MessageInitShape<typeof pb.RecoverResponseSchema>>(signal, async (progress) => ({
        instances: escrow
          ? await replaceHost(data, caller, escrow, {
              code,
              confirmed,
              progress,
              signal,
              keep: (configuration, access) => agent.fleet.inherit(configuration, access, progress),
            })
          : await recoverHost(data, caller, { storage, code, confirmed, progress, signal }),
      })),
  };
}

function describeTest({ backup, at, ...rest }: TestResult): MessageInitShape<typeof pb.RestoreTestResultSchema> {
  return { ...rest, backup: shortId(backup), atMs: BigInt(at) };
}
