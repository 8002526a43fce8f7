import { statfsSync } from "node:fs";
import { HostlerError } from "../wire/errors.js";
import { MiB } from "../wire/limits.js";

/** For a failure that may not name its cause. Returns what to throw: `message` if the disk of `directory` is full. */
export function blameFullDisk(directory: string, cause: unknown, message: string): unknown {
  const { bavail, bsize } = statfsSync(directory);
  return bavail * bsize > 16 * MiB ? cause : new HostlerError("capacity_unavailable", message, { cause });
}
