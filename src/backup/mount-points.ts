import { allMounts } from "../linux/mount-table.js";
import { HostlerError } from "../wire/errors.js";

export function mountPoints(): string[] {
  return allMounts().map(({ point }) => point);
}

/** A mount point cannot be moved, and what is mounted on it is not ours to delete. */
export function requireNoMountWithin(folder: string): void {
  const mounted = mountPoints().find((point) => point.startsWith(`${folder}/`));
  if (mounted) throw new HostlerError("conflict", `${mounted} is a mount point; unmount it for the restore`);
}
