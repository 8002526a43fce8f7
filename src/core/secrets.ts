import { readFileSync, statSync } from "node:fs";
import { errnoOf, HostlerError } from "../wire/errors.js";
import { formatBytes, limits } from "../wire/limits.js";
import { requireName } from "../wire/names.js";

/** A file is the host's, and is read anew at every wake. */
export type Secret = { value: string } | { file: string };
export type Secrets = Record<string, Secret>;

export function namesHostFile(secrets: Secrets = {}): boolean {
  return Object.values(secrets).some((secret) => "file" in secret);
}

/** Errors name the secret, and nothing that could be its value: people do type one in place of a path. */
export function readSecret(name: string, secret: Secret): Uint8Array {
  if ("value" in secret) return Buffer.from(secret.value);
  let problem = "it is not a plain file at an absolute path";
  try {
    const stats = secret.file.startsWith("/") ? statSync(secret.file) : undefined;
    if (stats?.isFile() && stats.size <= limits.secretBytes) return readFileSync(secret.file);
    if (stats?.isFile()) problem = `it is over ${formatBytes(limits.secretBytes)}`;
  } catch (error) {
    problem = errnoOf(error) ?? problem;
  }
  throw new HostlerError(
    "invalid_request",
    `cannot read the file of the secret "${name}" (${problem}); check its path`,
  );
}

export function checkSecrets(secrets: Secrets): void {
  const entries = Object.entries(secrets);
  const size = ([name, secret]: [string, Secret]): number =>
    readSecret(requireName("secret name", name), secret).length;
  if (entries.length <= limits.secrets && entries.reduce((sum, entry) => sum + size(entry), 0) <= limits.secretBytes)
    return;
  const most = `${limits.secrets} secrets, of ${formatBytes(limits.secretBytes)} together`;
  throw new HostlerError("limit_exceeded", `a workload can have at most ${most}`);
}
