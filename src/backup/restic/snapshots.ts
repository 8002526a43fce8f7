// restic splits tags at commas and trims them. A label is a tag in a URL's query form, and our own tags have no "=".
import * as z from "zod";
import type { Archive } from "../../core/data/archive.js";
import { HostlerError } from "../../wire/errors.js";
import type { Complaint } from "./output.js";
import type { Restic } from "./restic.js";

const ATTEMPTS = 5;

export const snapshotSchema = z.object({
  id: z.string().regex(/^[0-9a-f]{64}$/),
  time: z.coerce.date(),
  tags: z.array(z.string()).default([]),
});
export type Snapshot = z.infer<typeof snapshotSchema>;

export function labelTags(labels: Record<string, string>): string[] {
  return Object.entries(labels).map((label) => new URLSearchParams([label]).toString());
}

export function archiveOf({ id, time, tags }: Snapshot): Archive {
  const labels = tags.filter((tag) => tag.includes("=")).flatMap((tag) => [...new URLSearchParams(tag)]);
  return { id, at: time.getTime(), labels: Object.fromEntries(labels) };
}

/** Oldest first. It takes no lock. */
export async function listSnapshots(restic: Restic, signal: AbortSignal): Promise<Snapshot[]> {
  const overtaken = new HostlerError("conflict", `the backups on "${restic.target}" keep changing; try again`);
  // 0.14 would go on asking for most of a minute for one that was forgotten just now.
  const onComplaint = ({ text }: Complaint): void => {
    if (/^Load\(<snapshot.*retrying.*(no such file|does not exist)/.test(text)) throw overtaken;
  };
  for (let attempt = 1; ; attempt++) {
    try {
      const call = { purpose: "list the backups", signal, onComplaint };
      const listing: unknown = JSON.parse((await restic.output(["snapshots", "--json", "--no-lock"], call)).toString());
      const snapshots = z.array(snapshotSchema).parse(listing ?? []);
      return snapshots.sort((one, other) => one.time.getTime() - other.time.getTime());
    } catch (error) {
      if (error !== overtaken || attempt === ATTEMPTS) throw error;
    }
  }
}
