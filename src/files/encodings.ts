// Any bytes become text that encodes back to the same bytes. Line endings are never touched.
import { isUtf8 } from "node:buffer";
import { HostlerError } from "../wire/errors.js";

export const ENCODINGS = [
  "utf-8",
  "utf-8-bom",
  "utf-16le",
  "utf-16le-bom",
  "utf-16be",
  "utf-16be-bom",
  "latin1",
  "base64",
] as const;
export type Encoding = (typeof ENCODINGS)[number];

const BOM = "\ufeff";
const LONE_SURROGATE = /\p{Surrogate}/u;

export function detectEncoding(bytes: Buffer): Encoding {
  const wide = bytes.length % 2 === 0 ? wideEncodingOf(bytes) : undefined;
  if (wide) {
    const text = decode(bytes, wide);
    if (!LONE_SURROGATE.test(text) && (wide.endsWith("-bom") || !text.includes("\0"))) return wide;
  }
  if (!isUtf8(bytes)) return "latin1";
  return bytes.toString("utf8", 0, 3) === BOM ? "utf-8-bom" : "utf-8";
}

function wideEncodingOf(bytes: Buffer): Encoding | undefined {
  const mark = bytes.toString("hex", 0, 2);
  if (mark === "fffe") return "utf-16le-bom";
  if (mark === "feff") return "utf-16be-bom";
  // Settings are largely ASCII, whose high bytes are zero. One stray NUL in a log is not enough.
  const sample = bytes.subarray(0, 4096);
  let lead = 0;
  for (const [at, byte] of sample.entries()) if (byte === 0) lead += at % 2 ? 1 : -1;
  if (Math.abs(lead) * 16 <= sample.length) return undefined;
  return lead > 0 ? "utf-16le" : "utf-16be";
}

export function decode(bytes: Buffer, encoding: Encoding): string {
  if (encoding === "base64" || encoding === "latin1") return bytes.toString(encoding);
  const ordered = encoding.startsWith("utf-16be") ? Buffer.from(bytes).swap16() : bytes;
  const text = ordered.toString(encoding.startsWith("utf-8") ? "utf8" : "utf16le");
  return encoding.endsWith("-bom") ? text.slice(BOM.length) : text;
}

export function encode(text: string, encoding: Encoding): Buffer {
  if (encoding === "base64") return fromBase64(text);
  const unfit = (encoding === "latin1" ? /[\u0100-\u{10ffff}]/u : LONE_SURROGATE).exec(text)?.[0];
  if (unfit) {
    const point = `U+${unfit.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}`;
    const advice = encoding === "latin1" ? 'remove it, or send "encoding": "utf-8" to convert the file' : "remove it";
    throw new HostlerError("invalid_request", `the character ${point} cannot be saved as ${encoding}; ${advice}`);
  }
  if (encoding === "latin1") return Buffer.from(text, encoding);
  const marked = encoding.endsWith("-bom") ? BOM + text : text;
  const bytes = Buffer.from(marked, encoding.startsWith("utf-8") ? "utf8" : "utf16le");
  return encoding.startsWith("utf-16be") ? bytes.swap16() : bytes;
}

/** Node skips what it does not understand, which would save a damaged file. */
function fromBase64(text: string): Buffer {
  const digits = text.replace(/\s/g, "").replace(/={1,2}$/, "");
  if (digits.length % 4 !== 1 && !/[^\w+/-]/.test(digits)) return Buffer.from(digits, "base64");
  throw new HostlerError("invalid_request", '"content" is not base64; encode it, or send another "encoding"');
}
