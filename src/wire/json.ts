import { HostlerError } from "./errors.js";
import { limits } from "./limits.js";

const [SPACE, QUOTE, COMMA, BACKSLASH] = [0x20, 0x22, 0x2c, 0x5c];
const [OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d];

/** About what one decoded value takes, besides its bytes. */
const VALUE_BYTES = 64;
const FEW_VALUES = 256;

/** Nothing for a few, so that a message which has found room for its bytes need not wait again for a trifle. */
export function costOfValues(count: number): number {
  return count <= FEW_VALUES ? 0 : VALUE_BYTES * count;
}

/** For JSON from outside. The error never quotes it. `what` is the subject of a sentence. */
export function parseJson(bytes: Uint8Array, what: string): unknown {
  requireBoundedJson(bytes, what);
  try {
    return JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch {
    throw new HostlerError("invalid_request", `${what} is not JSON`);
  }
}

/** Comes before the parser, to which one byte can cost fifty. It judges nothing but depth and the number of values, which it returns. */
export function requireBoundedJson(bytes: Uint8Array, what: string): number {
  let [depth, values, justOpened] = [0, 1, false];
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] as number;
    if (byte <= SPACE) continue;
    const closes = byte === CLOSE_LIST || byte === CLOSE_OBJECT;
    if ((byte === COMMA || (justOpened && !closes)) && ++values > limits.messageValues)
      throw new HostlerError("limit_exceeded", `${what} holds more than ${limits.messageValues} values`);
    justOpened = byte === OPEN_LIST || byte === OPEN_OBJECT;
    if (justOpened && ++depth > limits.nestingDepth)
      throw new HostlerError("limit_exceeded", `${what} nests more than ${limits.nestingDepth} deep`);
    if (closes) depth--;
    if (byte === QUOTE) at = endOfString(bytes, at);
  }
  return values;
}

function endOfString(bytes: Uint8Array, start: number): number {
  let at = start + 1;
  while (at < bytes.length && bytes[at] !== QUOTE) at += bytes[at] === BACKSLASH ? 2 : 1;
  return at;
}
