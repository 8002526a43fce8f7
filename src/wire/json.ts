import { HostlerError } from "./errors.js";
import { limits } from "./limits.js";

/** For JSON from outside. The error never quotes it. `what` is the subject of a sentence. */
export function parseJson(bytes: Uint8Array, what: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch {
    throw new HostlerError("invalid_request", `${what} is not JSON`);
  }
  if (!isDeeperThan(value, limits.nestingDepth)) return value;
  throw new HostlerError("limit_exceeded", `${what} nests more than ${limits.nestingDepth} deep`);
}

function isDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return depth === 0 || Object.values(value).some((inner) => isDeeperThan(inner, depth - 1));
}
