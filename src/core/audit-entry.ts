// One line of the audit log: a JSON object whose last field is the SHA-256 of the same object without that field.
import { createHash } from "node:crypto";
import { HostlerError } from "../wire/errors.js";

const FORMAT = 1;
const FIELD_CHARACTERS = 256;
const DETAIL_CHARACTERS = 4096;
const HASH_FIELD_BYTES = ',"hash":""}'.length + 64;

/** The end of a chain. */
export interface Head {
  sequence: number;
  hash: string;
}

/** What the first entry follows. */
export const ORIGIN: Head = { sequence: 0, hash: "0".repeat(64) };

export interface AuditEvent {
  actor: string;
  action: string;
  target: string;
  outcome: string;
  detail?: string | undefined;
}

export interface AuditEntry extends AuditEvent, Head {
  format: number;
  /** ISO 8601, in UTC. */
  time: string;
  detail: string;
  /** The hash of the entry before. */
  previous: string;
}

/** Its line is `JSON.stringify` of it. */
export function entryAfter(head: Head, { actor, action, target, outcome, detail = "" }: AuditEvent): AuditEntry {
  const body = {
    format: FORMAT,
    sequence: head.sequence + 1,
    time: new Date().toISOString(),
    actor: clip(actor, FIELD_CHARACTERS),
    action: clip(action, FIELD_CHARACTERS),
    target: clip(target, FIELD_CHARACTERS),
    outcome: clip(outcome, FIELD_CHARACTERS),
    detail: clip(detail, DETAIL_CHARACTERS),
    previous: head.hash,
  };
  return { ...body, hash: createHash("sha256").update(JSON.stringify(body)).digest("hex") };
}

/** Undefined unless every byte of the line is as its hash says. */
export function parseEntry(line: Buffer): AuditEntry | undefined {
  const hash = createHash("sha256").update(line.subarray(0, -HASH_FIELD_BYTES)).update("}").digest("hex");
  if (line.subarray(-HASH_FIELD_BYTES).toString() !== `,"hash":"${hash}"}`) return undefined;
  let entry: AuditEntry;
  try {
    entry = JSON.parse(line.toString());
  } catch {
    return undefined;
  }
  if (entry.format > FORMAT)
    throw new HostlerError(
      "unsupported",
      `the audit log has format ${entry.format}, from a newer Hostler; upgrade this one`,
    );
  const { time, actor, action, target, outcome, detail, previous } = entry;
  const complete = [time, actor, action, target, outcome, detail, previous].every((field) => typeof field === "string");
  return complete && Number.isSafeInteger(entry.sequence) ? entry : undefined;
}

function clip(text: string, characters: number): string {
  return text.length <= characters ? text : `${text.slice(0, characters - 1).replace(/\p{Cs}$/u, "")}…`;
}
