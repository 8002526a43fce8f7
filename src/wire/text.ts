import { HostlerError } from "./errors.js";

export function encodingOf(bytes: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  const [first, second] = bytes;
  // Without a byte-order mark, a settings file in UTF-16 still starts with an ASCII character and so a zero byte.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || (first === 0 && second) ? "utf-16be" : "utf-8";
}

/** Reads a file that a person saved: UTF-8 or UTF-16, with or without a byte-order mark, with any line endings. */
export function decodeText(bytes: Uint8Array, name: string): string {
  const encoding = encodingOf(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    const line = new TextDecoder(encoding).decode(bytes).split("\ufffd")[0]?.split("\n").length;
    throw new HostlerError("invalid_request", `${name}:${line}: this is not UTF-8 or UTF-16; save the file as UTF-8`, {
      cause,
    });
  }
  if (text.includes("\0")) throw new HostlerError("invalid_request", `${name} holds NUL bytes; save it as UTF-8 text`);
  return text.replace(/\r\n?/g, "\n");
}
