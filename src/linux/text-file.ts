import { closeSync, openSync, readSync } from "node:fs";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { formatBytes, limits } from "../wire/limits.js";
import { decodeText } from "../wire/text.js";

/** Reads a file of settings that a person wrote. 0 is standard input. */
export function readTextFile(file: string | 0): string {
  const path = file === 0 ? "standard input" : file;
  const buffer = Buffer.allocUnsafe(limits.configurationBytes + 1);
  let length = 0;
  try {
    const fd = file === 0 ? 0 : openSync(file, "r");
    try {
      for (let read = -1; read !== 0; length += read) read = readSync(fd, buffer, length, buffer.length - length, null);
    } finally {
      if (file !== 0) closeSync(fd);
    }
  } catch (cause) {
    const code = errnoOf(cause) === "ENOENT" ? "not_found" : "invalid_request";
    // Root writes a secret for the service, whose agent is another user.
    const advice = errnoOf(cause) === "EACCES" ? `; make uid ${process.getuid?.()} its owner with chown` : "";
    throw new HostlerError(code, `cannot read ${path}: ${messageOf(cause)}${advice}`, { cause });
  }
  if (length <= limits.configurationBytes) return decodeText(buffer.subarray(0, length), path);
  throw new HostlerError(
    "limit_exceeded",
    `${path} is over the ${formatBytes(limits.configurationBytes)} limit for settings`,
  );
}
