import { readFileSync } from "node:fs";
import { HostlerError } from "../wire/errors.js";

export function mountPoints(): string[] {
  const character = (_: string, octal: string): string => String.fromCharCode(Number.parseInt(octal, 8));
  const rows = readFileSync("/proc/self/mountinfo", "utf8").split("\n");
  return rows.flatMap((row) => row.split(" ")[4]?.replace(/\\(\d{3})/g, character) ?? []);
}

/** A mount point cannot be moved, and what is mounted on it is not ours to delete. */
export function requireNoMountWithin(folder: string): void {
  const mounted = mountPoints().find((point) => point.startsWith(`${folder}/`));
  if (mounted) throw new HostlerError("conflict", `${mounted} is a mount point; unmount it for the restore`);
}
