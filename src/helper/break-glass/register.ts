// Root's side of the break-glass records.
import { createHash } from "node:crypto";
import { appendFileSync, unlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BREAK_GLASS_FORMAT, BreakGlassRecords, type JournalEvent } from "../../linux/break-glass-records.js";
import { type RecordFile, syncPath } from "../../linux/durable.js";
import { makeFoldersSync } from "../../linux/folders.js";
import { errnoOf, HostlerError, unless } from "../../wire/errors.js";
import { replaceFile } from "../root-files.js";

export type Happening = Pick<JournalEvent, "actor" | "outcome" | "detail">;

export class Register extends BreakGlassRecords {
  at(name: "lock" | "host_key" | "sshd_config" | "authorized_key"): string {
    return join(this.folder, name);
  }

  /** Unlike the file's own `write`, leaves it readable for the agent. None of the records is secret. */
  put<T extends object>(file: RecordFile<T>, record: T): void {
    replaceFile(file.path, JSON.stringify({ format: BREAK_GLASS_FORMAT, ...record }), 0o644);
  }

  note(happening: Happening): void {
    const event: JournalEvent = { format: BREAK_GLASS_FORMAT, time: new Date().toISOString(), ...happening };
    appendFileSync(this.journal, `${JSON.stringify(event)}\n`, { mode: 0o644, flush: true });
  }

  /** Of several who remove a record at once, one succeeds, and only that one's reason is noted. */
  withdraw({ path }: { path: string }, reason: Happening): void {
    if (unless(["ENOENT"], () => unlinkSync(path) ?? true)) unless(["ENOSPC"], () => this.note(reason));
  }

  /** Throws if it has been spent before. That is remembered through reboots and revocations. */
  async spend(nonce: string): Promise<void> {
    const spent = join(this.folder, "spent");
    makeFoldersSync(spent);
    try {
      writeFileSync(join(spent, createHash("sha256").update(nonce).digest("hex")), "", { flag: "wx" });
    } catch (error) {
      if (errnoOf(error) !== "EEXIST") throw error;
      throw new HostlerError("forbidden", "this job has been used already; make a new one");
    }
    await Promise.all([syncPath(spent), syncPath(this.folder)]);
  }
}
