// What restic prints. 0.14 mixes JSON with plain text, and later versions have moved more and more of it to JSON.
import { constants } from "node:os";
import { KiB } from "../../wire/limits.js";

const LONGEST_LINE_BYTES = 1024 * KiB;
const NEWLINE = 10;

export type Message = Record<string, unknown>;

/** A line of the standard error. */
export interface Complaint {
  text: string;
  /** The file that it is about, where restic says so in JSON. A byte that is not UTF-8 has become U+FFFD. */
  item?: string;
  /** Whether it is known that `item` was not there. Undefined where 0.14 drops the cause. */
  isMissing?: boolean;
}

type Sink = (bytes: Buffer) => void;

/** Cuts chunks into the records that end with the byte `last`. Of an overlong one, only the start is heard. */
export function splitAt(last: number, heard: Sink, longest = LONGEST_LINE_BYTES): Sink {
  let open = Buffer.alloc(0);
  const extend = (part: Buffer): void => {
    if (open.length < longest) open = Buffer.concat([open, part.subarray(0, longest - open.length)]);
  };
  return (chunk) => {
    let start = 0;
    for (let end = chunk.indexOf(last); end >= 0; start = end + 1, end = chunk.indexOf(last, start)) {
      extend(chunk.subarray(start, end));
      const record = open;
      open = Buffer.alloc(0);
      heard(record);
    }
    extend(chunk.subarray(start));
  };
}

export function splitLines(heard: (line: string) => void): Sink {
  return splitAt(NEWLINE, (line) => heard(line.toString()));
}

export function splitMessages(heard: (message: Message) => void): Sink {
  return splitLines((line) => heard(parseMessage(line) ?? {}));
}

function parseMessage(line: string): Message | undefined {
  try {
    return line.startsWith("{") ? (JSON.parse(line) as Message) : undefined;
  } catch {
    return undefined;
  }
}

export function parseComplaint(line: string): Complaint {
  const { message_type: type, message, item, error } = parseMessage(line) ?? {};
  if (type === "exit_error") return { text: String(message) };
  if (type !== "error") return { text: line };
  const { message: said, Op: call, Err: errno } = (error ?? {}) as Message;
  const about = typeof item === "string" ? item : "";
  if (typeof said === "string")
    return { text: said, item: about, isMissing: /no such file or directory\s*$/.test(said) };
  if (typeof errno !== "number") return { text: "unreadable", item: about };
  return { text: `${call}: ${errnoName(errno)}`, item: about, isMissing: errnoName(errno) === "ENOENT" };
}

export function numberIn(message: Message, field: string): number {
  const value = message[field];
  return typeof value === "number" ? value : 0;
}

function errnoName(errno: number): string {
  return Object.entries(constants.errno).find(([, value]) => value === errno)?.[0] ?? `error ${errno}`;
}
