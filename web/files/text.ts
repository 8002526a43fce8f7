// A text area knows neither encodings nor line endings, and a file must get its own back.

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

export interface TextFile {
  /** With `\n` for every line ending, and no byte-order mark. */
  text: string;
  encoding: Encoding;
  hasMark: boolean;
  ending: "\n" | "\r\n";
  /** Saving gives all lines the same ending. */
  hasMixedEndings: boolean;
}

const MARK = "\ufeff";

/** Undefined for what could not be written back as it was. */
export function readText(bytes: Uint8Array): TextFile | undefined {
  const marks: Record<string, Encoding> = { "255,254": "utf-16le", "254,255": "utf-16be" };
  const encoding = marks[bytes.subarray(0, 2).join()] ?? "utf-8";
  let whole: string;
  try {
    whole = new TextDecoder(encoding, { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
  if (whole.includes("\0")) return undefined;
  const endings = whole.match(/\r\n|\r|\n/g) ?? [];
  const ending = 2 * endings.filter((each) => each === "\r\n").length > endings.length ? "\r\n" : "\n";
  const hasMark = whole.startsWith(MARK);
  const text = whole.slice(hasMark ? 1 : 0).replace(/\r\n?/g, "\n");
  return { text, encoding, hasMark, ending, hasMixedEndings: endings.some((each) => each !== ending) };
}

export function writeText({ text, encoding, hasMark, ending }: TextFile): Uint8Array {
  const whole = (hasMark ? MARK : "") + text.replaceAll("\n", ending);
  if (encoding === "utf-8") return new TextEncoder().encode(whole);
  const view = new DataView(new ArrayBuffer(2 * whole.length));
  for (let at = 0; at < whole.length; at++) view.setUint16(2 * at, whole.charCodeAt(at), encoding === "utf-16le");
  return new Uint8Array(view.buffer);
}
