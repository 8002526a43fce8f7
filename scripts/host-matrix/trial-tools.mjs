// What the parts of a trial share.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";

/** Enough for an emulated machine. */
export const DEADLINE = { timeout: 1_200_000, killSignal: "SIGKILL" };
export const [command, project, ...chosenParts] = process.argv.slice(2);

export function output(program, ...args) {
  return execFileSync(program, args, { ...DEADLINE, cwd: project, encoding: "utf8", stdio: "pipe" });
}

export function hostler(...args) {
  return output(command, ...args);
}

export async function fetched(url, options) {
  const response = await fetch(url, options);
  assert.equal(response.status, 200, `${url} answers ${response.status}`);
  return response.text();
}
