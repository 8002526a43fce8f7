// vzdump's archives on a target.
import { unwrap } from "../../backup/keys/escrow.js";
import type { Key } from "../../backup/keys/keyring.js";
import { readRecoveryCode } from "../../backup/keys/recovery-code.js";
import { type Backup, type Manifest, oldestFirst, shortId } from "../../core/data/backup.js";
import { HostlerError, messageOf } from "../../wire/errors.js";
import { deleteBackup, listBackups, readAppendix, type Backup as Stored } from "./api/backups.js";
import { verifyBackup } from "./api/pbs.js";
import { archivedConfig } from "./api/restore.js";
import type { Entries } from "./entries.js";
import { isInDoubt, unjournalled } from "./journal.js";
import { CUSTODIAN, escrowIn, manifestIn, readLabel } from "./notes.js";
import type { ProxmoxParts } from "./parts.js";
import { pbsTarget } from "./pbs-target.js";

/** Its locator is its key's id and its volid, without the entry, which is not the same for every key. */
export function backupOf({ id, notes, volid }: Stored, foundOn: string): Backup | undefined {
  const label = readLabel(notes);
  if (!id || !label) return undefined;
  return { ...label.facts, id, foundOn, custodian: CUSTODIAN, locator: volid.replace(/^[^:]*/, label.key) };
}

function keyIdOf({ locator }: Backup): string {
  return locator.replace(/:.*/, "");
}

function volidOn(entry: string, { locator }: Backup): string {
  return locator.replace(/^[^:]*/, entry);
}

export class Archives {
  constructor(
    private readonly parts: ProxmoxParts,
    private readonly entries: Entries,
  ) {}

  async list(storage: string, signal: AbortSignal): Promise<Backup[]> {
    return (await this.#survey(storage, signal)).map(({ backup }) => backup).sort(oldestFirst);
  }

  /** Lends an archive by a volid through which Proxmox can read it. */
  open<T>(backup: Backup, signal: AbortSignal, work: (volid: string, signal: AbortSignal) => Promise<T>): Promise<T> {
    const isEncrypted = this.parts.targets.find(backup.foundOn)?.spec.type === "pbs";
    return this.entries.use(backup.foundOn, isEncrypted ? this.#keyOf(backup) : undefined, signal, (entry, bounded) =>
      work(volidOn(entry, backup), bounded),
    );
  }

  async manifestOf(backup: Backup, signal: AbortSignal): Promise<Manifest> {
    const key = this.#keyOf(backup);
    const manifest = manifestIn(await this.#appendixOf(backup, signal), backup.id, key);
    if (manifest) return manifest;
    throw new HostlerError(
      "not_found",
      `the notes of the backup ${shortId(backup)} have lost the instance's settings; declare "${backup.instance}", and restore into that`,
    );
  }

  /** One that Proxmox refuses to delete, as when it has been protected there, does not keep the others. */
  forget(storage: string, backups: Backup[], signal: AbortSignal): Promise<void> {
    return this.#browse(storage, signal, async (entry, bounded) => {
      const refusals: unknown[] = [];
      for (const backup of backups) {
        await deleteBackup(this.parts.client, volidOn(entry, backup), unjournalled(bounded)).catch((error: unknown) => {
          if (bounded.aborted || isInDoubt(error)) throw error;
          refusals.push(error);
        });
      }
      if (refusals.length > 0) throw refusals[0];
    });
  }

  /** PBS reads that share of them, those it has never read first. Of a folder's, Proxmox reads only the beginning. */
  async check(storage: string, readPercent: number, signal: AbortSignal): Promise<void> {
    const { client, targets } = this.parts;
    const spec = targets.find(storage)?.spec;
    const pbs = spec?.type === "pbs" ? pbsTarget(spec) : undefined;
    const all = (await this.#survey(storage, signal)).reverse();
    all.sort((a, b) => Number(a.stored.verification === "ok") - Number(b.stored.verification === "ok"));
    const share = Math.ceil((all.length * readPercent) / 100);
    const chosen = all.filter(({ stored }, index) => index < share || stored.verification === "failed");
    for (const { backup, stored } of chosen) {
      const reading = pbs
        ? verifyBackup(pbs.client, pbs, stored.volid, unjournalled(signal))
        : archivedConfig(client, stored.volid, signal);
      await reading.catch((cause: unknown) => {
        if (signal.aborted || isInDoubt(cause)) throw cause;
        const message = `the backup ${shortId(backup)} of "${backup.instance}": ${messageOf(cause)}`;
        throw new HostlerError(HostlerError.from(cause).code, message, { cause });
      });
    }
  }

  /** Each key's escrow is taken from the newest backup that has it, and so fits the latest code. */
  async recover(storage: string, typed: string, signal: AbortSignal): Promise<boolean> {
    const code = readRecoveryCode(typed);
    const backups = (await this.list(storage, signal)).reverse();
    const opened = new Map<string, boolean>();
    for (const backup of backups) {
      if (opened.has(keyIdOf(backup))) continue;
      const escrow = escrowIn(await this.#appendixOf(backup, signal), storage);
      if (!escrow) continue;
      const password = unwrap(escrow, code);
      if (password !== undefined) this.parts.keyring.add({ password, escrow });
      opened.set(escrow.keyId, password !== undefined);
    }
    if (opened.size === 0 || [...opened.values()].includes(true)) return opened.size > 0;
    const cause = "it is another machine's, or the code was renewed after the last backup there";
    throw new HostlerError("forbidden", `that recovery code is not the one for "${storage}": ${cause}`);
  }

  async #survey(storage: string, signal: AbortSignal): Promise<{ backup: Backup; stored: Stored }[]> {
    if (!(await this.entries.isInUse(storage))) return [];
    const all = await this.#browse(storage, signal, (entry, bounded) =>
      listBackups(this.parts.client, entry, undefined, bounded),
    );
    return all.flatMap((stored) => {
      const backup = backupOf(stored, storage);
      return backup ? { backup, stored } : [];
    });
  }

  #appendixOf(backup: Backup, signal: AbortSignal): Promise<string> {
    return this.#browse(backup.foundOn, signal, (entry, bounded) =>
      readAppendix(this.parts.client, volidOn(entry, backup), bounded),
    );
  }

  /** Lists and notes are not encrypted, so any entry will do, and a new host needs no key to find its escrow. */
  #browse<T>(
    storage: string,
    signal: AbortSignal,
    work: (entry: string, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    return this.entries.use(storage, this.parts.keyring.keys[0], signal, work);
  }

  #keyOf(backup: Backup): Key {
    const key = this.parts.keyring.keys.find(({ escrow }) => escrow.keyId === keyIdOf(backup));
    if (key) return key;
    throw new HostlerError(
      "forbidden",
      `the backup ${shortId(backup)} was made with another machine's key; run "hostler recover" with its recovery code`,
    );
  }
}
