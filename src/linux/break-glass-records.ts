// Break-glass on the disk. Only root writes here; the agent and the command line read.
import { closeSync, openSync, readSync, statSync } from "node:fs";
import { join } from "node:path";
import type { BreakGlassStatus, Opening, Terms } from "../wire/break-glass.js";
import { KiB } from "../wire/limits.js";
import { RecordFile } from "./durable.js";
import { bootId, type ProcessIdentity } from "./processes.js";

export const BREAK_GLASS_FORMAT = 1;
const READ_BYTES = 64 * KiB;
const BEYOND_THE_AGENT = "/var/lib/hostler-break-glass";

export interface Consent extends Terms {
  givenAt: string;
}

/** There is access for as long as this file exists, and no longer than it says. */
export interface Grant extends Omit<Opening, "address"> {
  nonce: string;
  listen: Terms["listen"];
  boot: string;
}

/** The word of the process that serves a grant. It has an address once it listens, or else a problem. */
export interface WardenNote {
  nonce: string;
  process: ProcessIdentity;
  address?: string;
  problem?: string;
}

/** A line of the journal, which the agent copies into its audit log. */
export interface JournalEvent {
  format: number;
  time: string;
  actor: "owner" | "operator" | "host";
  outcome: "consented" | "revoked" | "opened" | "login" | "logout" | "closed" | "expired";
  detail: string;
}

/** A write that was cut short leaves its start in front of the next line. */
function parseEvent(line: string): JournalEvent | undefined {
  try {
    return JSON.parse(Buffer.from(line.slice(line.lastIndexOf('{"format"')), "latin1").toString());
  } catch {
    return undefined;
  }
}

export class BreakGlassRecords {
  readonly consent: RecordFile<Consent>;
  readonly grant: RecordFile<Grant>;
  readonly warden: RecordFile<WardenNote>;
  readonly journal: string;

  constructor(readonly folder: string) {
    this.consent = new RecordFile(join(folder, "consent.json"), BREAK_GLASS_FORMAT);
    this.grant = new RecordFile(join(folder, "grant.json"), BREAK_GLASS_FORMAT);
    this.warden = new RecordFile(join(folder, "warden.json"), BREAK_GLASS_FORMAT);
    this.journal = join(folder, "journal.log");
  }

  /** They are in the home only if that is root's: its `owner` could otherwise replace them. */
  static folderFor(home: string, owner: number): string {
    return owner === 0 ? join(home, "break-glass") : join(BEYOND_THE_AGENT, `${owner}`);
  }

  wardenOf({ nonce }: Grant): WardenNote | undefined {
    const note = this.warden.read();
    return note?.nonce === nonce ? note : undefined;
  }

  /** The next whole lines of the journal, each with the offset of its end. A damaged one has no event. */
  eventsAfter(offset: number): { event: JournalEvent | undefined; end: number }[] {
    const size = statSync(this.journal, { throwIfNoEntry: false })?.size ?? offset;
    if (size === offset) return [];
    // A journal that is shorter than before has been begun afresh.
    let end = size < offset ? 0 : offset;
    const [fd, buffer] = [openSync(this.journal, "r"), Buffer.alloc(READ_BYTES)];
    try {
      const lines = buffer.toString("latin1", 0, readSync(fd, buffer, 0, READ_BYTES, end)).split("\n");
      return lines.slice(0, -1).map((line) => {
        end += line.length + 1;
        return { event: parseEvent(line), end };
      });
    } finally {
      closeSync(fd);
    }
  }

  status(): BreakGlassStatus {
    const [consentedAt, grant] = [this.consent.read()?.givenAt, this.grant.read()];
    const address = grant?.boot === bootId() && Date.parse(grant.until) > Date.now() && this.wardenOf(grant)?.address;
    if (!grant || !address) return { state: consentedAt ? "consented" : "off", consentedAt };
    const { keyFingerprint, hostKeyFingerprint, until } = grant;
    return { state: "open", consentedAt, open: { keyFingerprint, hostKeyFingerprint, address, until } };
  }
}
