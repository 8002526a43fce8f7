import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";

export const never = new AbortController().signal;

export const failureOf = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`expected a failure, not ${value}`)),
    (error) => error,
  );

/** Goes when the test ends. Other users may enter it. */
export function folder() {
  const path = mkdtempSync(join(tmpdir(), "hostler-games-"));
  chmodSync(path, 0o755);
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}
