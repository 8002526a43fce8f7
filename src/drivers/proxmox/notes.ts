// What Hostler keeps in the notes of an archive or a snapshot, which travel with it.
import { createHash } from "node:crypto";
import { deflateSync, inflateSync } from "node:zlib";
import * as z from "zod";
import { decrypt, encrypt } from "../../backup/keys/derived.js";
import { type Escrow, parseEscrow } from "../../backup/keys/escrow.js";
import type { Key } from "../../backup/keys/keyring.js";
import type { BackupFacts, Manifest } from "../../core/data/backup.js";
import { HostlerError } from "../../wire/errors.js";
import { formatBytes, KiB } from "../../wire/limits.js";

export const CUSTODIAN = "proxmox";
const FORMAT = "1";
/** Older versions of Proxmox take 64 KiB in a request. */
const APPENDIX_BYTES = 56 * KiB;

const milliseconds = z
  .string()
  .regex(/^\d{1,15}$/)
  .transform(Number);

const label = z.object({
  format: z.literal(FORMAT),
  ...{ instance: z.string(), lineage: z.string(), storage: z.string(), run: z.string(), name: z.string() },
  at: milliseconds,
  order: milliseconds.optional().catch(undefined),
  cause: z.enum(["schedule", "owner", "request", "update"]),
  key: z.string(),
});

export function idOf({ lineage, storage, run }: BackupFacts): string {
  return createHash("sha256").update(`${lineage}/${storage}/${run}`).digest("hex");
}

/** One line. `key` is the id of the key that its appendix, and on PBS its data, needs. */
export function writeLabel(facts: BackupFacts, key = ""): string {
  const { instance, lineage, storage, run, name, at, order = at, cause } = facts;
  const times = { at: `${at}`, order: `${order}` };
  return `${new URLSearchParams({ format: FORMAT, instance, lineage, storage, run, name, ...times, cause, key })}`;
}

/** Undefined for notes that are not ours, or are a newer Hostler's. Such a backup is never touched. */
export function readLabel(line: string): { facts: BackupFacts; key: string } | undefined {
  const { data } = label.safeParse(Object.fromEntries(new URLSearchParams(line)));
  if (!data) return undefined;
  const { format: _, key, ...facts } = data;
  return { facts: { ...facts, set: "" }, key };
}

/** The key's escrow, and then the manifest, which is encrypted since it has the targets' credentials. */
export function writeAppendix(id: string, manifest: Manifest, key: Key): string {
  const parts = [Buffer.from(JSON.stringify(key.escrow)), encrypt(key, id, deflateSync(JSON.stringify(manifest)))];
  const appendix = parts.map((part) => part.toString("base64url")).join(".");
  if (appendix.length <= APPENDIX_BYTES) return appendix;
  throw new HostlerError(
    "limit_exceeded",
    `the instance's and the targets' settings are over the ${formatBytes(APPENDIX_BYTES)} that a Proxmox backup can carry`,
  );
}

export function escrowIn(appendix: string, storage: string): Escrow | undefined {
  return parseEscrow(Buffer.from(appendix.split(".")[0] ?? "", "base64url"), storage);
}

export function manifestIn(appendix: string, id: string, key: Key): Manifest | undefined {
  const packed = decrypt(key, id, Buffer.from(appendix.split(".")[1] ?? "", "base64url"));
  return packed && (JSON.parse(inflateSync(packed).toString()) as Manifest);
}
