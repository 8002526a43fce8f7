// multipart/form-data, read as a stream in constant memory.
import { Gatherer } from "../../../wire/bytes.js";
import { invalid } from "../../../wire/errors.js";
import { KiB } from "../../../wire/limits.js";

const MOST_HEAD_BYTES = 32 * KiB;
/** RFC 2046 allows 70. Looking for one costs up to its length for each byte of the form. */
const LONGEST_BOUNDARY = 256;
const BLANK_LINE = Buffer.from("\r\n\r\n");

export interface Part {
  name: string | undefined;
  /** Whole, with any folders in it. */
  filename: string | undefined;
  /** What is not read of it before the next part is asked for is skipped. */
  content: AsyncIterable<Buffer>;
}

class Scanner {
  /** The first boundary has no line before it, unlike the others. */
  #pending: Buffer = Buffer.from("\r\n");

  constructor(private readonly source: AsyncIterator<Uint8Array>) {}

  async startsWith(text: string): Promise<boolean> {
    while (this.#pending.length < text.length) await this.#readMore();
    return this.#pending.toString("latin1", 0, text.length) === text;
  }

  /** Yields what comes before `mark`, and drops that. */
  async *until(mark: Buffer): AsyncGenerator<Buffer, void> {
    for (;;) {
      const at = this.#pending.indexOf(mark);
      // The end of what we have may be the start of the mark.
      const length = at >= 0 ? at : Math.max(0, this.#pending.length - mark.length + 1);
      const before = this.#pending.subarray(0, length);
      this.#pending = this.#pending.subarray(at >= 0 ? at + mark.length : length);
      if (length > 0) yield before;
      if (at >= 0) return;
      await this.#readMore();
    }
  }

  async #readMore(): Promise<void> {
    const next = await this.source.next();
    if (next.done) throw invalid("the form ends before its last boundary");
    this.#pending = Buffer.concat([this.#pending, next.value]);
  }
}

/** Browsers and Node escape three characters with a percent sign, and other clients a quote with a backslash. */
function parameter(header: string, name: string): string | undefined {
  const all = header.matchAll(/;\s*([\w*-]+)=(?:"((?:\\"(?!;|$)|[^"])*)"|([^\s;]*))/g);
  const [, , quoted, bare] = [...all].find(([, key]) => key?.toLowerCase() === name) ?? [];
  return quoted?.replaceAll('\\"', '"').replace(/%(22|0A|0D)/g, decodeURIComponent) ?? bare;
}

export async function* partsOf(contentType: string, body: AsyncIterable<Uint8Array>): AsyncGenerator<Part, void> {
  const boundary = parameter(contentType, "boundary");
  if (!boundary) throw invalid("the form's Content-Type names no boundary");
  if (boundary.length > LONGEST_BOUNDARY) throw invalid(`a form's boundary has at most ${LONGEST_BOUNDARY} characters`);
  const mark = Buffer.from(`\r\n--${boundary}`);
  const scanner = new Scanner(body[Symbol.asyncIterator]());
  for await (const _preamble of scanner.until(mark));
  while (!(await scanner.startsWith("--"))) {
    const head = new Gatherer();
    for await (const piece of scanner.until(BLANK_LINE)) {
      head.add(piece);
      if (head.length > MOST_HEAD_BYTES) throw invalid("a part of the form has headers without end");
    }
    const disposition =
      head.bytes
        .toString()
        .split("\r\n")
        .find((line) => /^content-disposition:/i.test(line)) ?? "";
    const pieces = scanner.until(mark);
    const content = { [Symbol.asyncIterator]: () => ({ next: () => pieces.next() }) };
    yield { name: parameter(disposition, "name"), filename: parameter(disposition, "filename"), content };
    for await (const _unread of pieces);
  }
}
