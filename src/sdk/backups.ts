import type * as pb from "../wire/gen/hostler/v1/backup_pb.js";
import { dateOf, optionalDate } from "./convert.js";
import type { Rpc } from "./rpc.js";
import type { Abortable, Reporting } from "./types/common.js";
import type { BackupInfo, BackupResult, BackupStatus, Recovered, RestoreTestResult } from "./types/data.js";

type Confirming = { /** Consent to whatever data this overwrites or deletes. */ confirm?: boolean };

function infoOf({ $typeName, $unknown, createdAtMs, ...plain }: pb.Backup): BackupInfo {
  return { ...plain, createdAt: dateOf(createdAtMs) } as BackupInfo;
}

function resultOf({ $typeName, $unknown, atMs, ...plain }: pb.RestoreTestResult): RestoreTestResult {
  return { ...plain, at: dateOf(atMs) };
}

/** Passes on a stream's steps, and gives its last message. */
async function lastOf<T extends { step: string }>(
  messages: AsyncIterable<T>,
  onProgress: Reporting["onProgress"],
): Promise<T> {
  let last: T | undefined;
  for await (last of messages) if (last.step) onProgress?.(last.step);
  return last as T;
}

/** Backups of instances. Aborting a call leaves its work running; stopping the instance ends that. */
export class Backups {
  /** @internal */
  constructor(private readonly rpc: Rpc) {}

  /** To every target of its policy, or only to `storage`. It rejects only if none of them could be made. */
  async create(
    instance: string,
    { storage, force, signal, onProgress }: Reporting & { storage?: string; force?: boolean } = {},
  ): Promise<BackupResult> {
    const { backups, failures, warnings } = await lastOf(
      this.rpc.backups.backUp({ instance, storage, force }, { signal }),
      onProgress,
    );
    return { backups: backups.map(infoOf), failures, warnings };
  }

  /** The newest first. `problems` tells of each target that could not be read. */
  async list(instance = "", { signal }: Abortable = {}): Promise<{ backups: BackupInfo[]; problems: string[] }> {
    const { backups, problems } = await this.rpc.backups.listBackups({ instance }, { signal });
    return { backups: backups.map(infoOf), problems };
  }

  async status(instance = "", { signal }: Abortable = {}): Promise<BackupStatus[]> {
    const { series } = await this.rpc.backups.getBackupStatus({ instance }, { signal });
    return series.map(({ $typeName, $unknown, lastAtMs, lastGoodAtMs, dueAtMs, lastTest, ...plain }) => ({
      ...plain,
      ...{ lastAt: optionalDate(lastAtMs), lastGoodAt: optionalDate(lastGoodAtMs), dueAt: optionalDate(dueAtMs) },
      lastTest: lastTest && resultOf(lastTest),
    }));
  }

  /** Resolves with the backup that was used. */
  async restore(
    instance: string,
    { from, to, confirm: confirmed, signal, onProgress }: Reporting & Confirming & { from?: string; to?: string } = {},
  ): Promise<BackupInfo> {
    const { backup } = await lastOf(
      this.rpc.backups.restore({ instance, from, to, confirmed }, { signal }),
      onProgress,
    );
    return infoOf(backup as pb.Backup);
  }

  /** Restores a backup apart from the live instance, and starts it. One that fails is a result, not an error. */
  async test(
    instance: string,
    { from, signal, onProgress }: Reporting & { from?: string } = {},
  ): Promise<RestoreTestResult> {
    const { result } = await lastOf(this.rpc.backups.restoreTest({ instance, from }, { signal }), onProgress);
    return resultOf(result as pb.RestoreTestResult);
  }

  /** Rejects with what is damaged. */
  async check(
    storage: string,
    { readPercent = 100, signal }: Abortable & { readPercent?: number } = {},
  ): Promise<void> {
    await this.rpc.backups.checkBackups({ storage, readPercent }, { signal });
  }

  async remove(backup: string, { confirm: confirmed, signal }: Abortable & Confirming = {}): Promise<void> {
    await this.rpc.backups.removeBackup({ backup, confirmed }, { signal });
  }

  /** It can be had once. `renew` replaces it. */
  async recoveryCode({ renew, signal }: Abortable & { renew?: boolean } = {}): Promise<string> {
    return (await this.rpc.backups.takeRecoveryCode({ renew }, { signal })).secret;
  }

  /** Brings back the instances of a lost host, from a target's id or a folder's absolute path. */
  async recover(
    storage: string,
    recoveryCode: string,
    { confirm: confirmed, signal, onProgress }: Reporting & Confirming = {},
  ): Promise<Recovered[]> {
    const { instances } = await lastOf(
      this.rpc.backups.recover({ storage, recoveryCode, confirmed }, { signal }),
      onProgress,
    );
    return instances.map(({ instance, outcome, detail }) => ({ instance, outcome, detail }) as Recovered);
  }
}
