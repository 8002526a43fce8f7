import { closeSync, openSync, readSync } from "node:fs";
import { errnoOf, HostlerError, messageOf } from "../wire/errors.js";
import { formatBytes, limits } from "../wire/limits.js";
import { decodeText } from "../wire/text.js";

/** Reads a file of settings that a person wrote. */
export function readTextFile(path: string): string {
  const buffer = Buffer.allocUnsafe(limits.configurationBytes + 1);
  let length = 0;
  try {
    const fd = openSync(path, "r");
    try {
      for (let read = -1; read !== 0; length += read) read = readSync(fd, buffer, length, buffer.length - length, null);
    } finally {
      closeSync(fd);
    }
  } catch (cause) {
    const code = errnoOf(cause) === "ENOENT" ? "not_found" : "invalid_request";
    throw new HostlerError(code, `cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
  if (length <= limits.configurationBytes) return decodeText(buffer.subarray(0, length), path);
  throw new HostlerError(
    "limit_exceeded",
    `${path} is over the ${formatBytes(limits.configurationBytes)} limit for settings`,
  );
}
