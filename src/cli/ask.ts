// Questions to the person at the terminal. They go to standard error, and leave standard output to the result.
import { onAbort, within } from "../wire/deadline.js";
import { HostlerError } from "../wire/errors.js";
import { formatBytes, KiB } from "../wire/limits.js";
import { encodingOf } from "../wire/text.js";
import { printable } from "./output.js";

const LINE_BYTES = 4 * KiB;
/** Time enough for a password manager at the other end of the pipe to ask its own question. */
const PIPE_TIMEOUT_MS = 60_000;

/** Asks without echo on a terminal; elsewhere takes a line of standard input. Empty at the end of the input. */
export function askSecret(prompt: string, signal?: AbortSignal): Promise<string> {
  if (process.stdin.isTTY) return askTerminal(prompt, false, signal);
  return within({ ms: PIPE_TIMEOUT_MS, waitingFor: "a line on standard input", signal }, readLine());
}

/** Adds "[y/N]" to the question. False where there is no terminal to ask on. */
export async function confirm(question: string, signal?: AbortSignal): Promise<boolean> {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return false;
  return /^y(es)?$/i.test((await askTerminal(`${question} [y/N]`, true, signal)).trim());
}

async function askTerminal(question: string, echo: boolean, signal: AbortSignal | undefined): Promise<string> {
  const { createInterface } = await import("node:readline");
  const prompt = `${printable(question).trimEnd()} `;
  // Readline turns the terminal's echo off and does its own, if it has an output.
  const output = echo ? process.stderr : undefined;
  const terminal = createInterface({ input: process.stdin, output, prompt, terminal: true, historySize: 0 });
  if (echo) terminal.prompt();
  else process.stderr.write(prompt);
  let stopListening = (): void => {};
  let lineEnded = false;
  return new Promise<string>((resolve, reject) => {
    stopListening = onAbort(signal, reject);
    terminal.once("line", (line) => {
      lineEnded = echo;
      resolve(line);
    });
    terminal.once("close", () => resolve(""));
    terminal.once("SIGINT", () => {
      // In raw mode Ctrl-C is only a key.
      process.emit("SIGINT", "SIGINT");
      reject(new HostlerError("cancelled", "interrupted"));
    });
  }).finally(() => {
    stopListening();
    terminal.close();
    if (!lineEnded) process.stderr.write("\n");
  });
}

/** One read may bring the answers to several questions. */
const piped = { bytes: Buffer.alloc(0), linesTaken: 0 };

function unreadLines(): string[] {
  // It may come from a file that Windows saved as UTF-16.
  return new TextDecoder(encodingOf(piped.bytes)).decode(piped.bytes).split("\n").slice(piped.linesTaken);
}

async function readLine(): Promise<string> {
  const isTooLong = (): boolean => Buffer.byteLength(unreadLines()[0] ?? "") > LINE_BYTES;
  for await (const chunk of unreadLines().length > 1 ? [] : process.stdin.iterator({ destroyOnReturn: false })) {
    piped.bytes = Buffer.concat([piped.bytes, chunk]);
    if (unreadLines().length > 1 || isTooLong()) break;
  }
  if (isTooLong())
    throw new HostlerError("limit_exceeded", `the line on standard input is over ${formatBytes(LINE_BYTES)}`);
  const [line = ""] = unreadLines();
  piped.linesTaken++;
  return line.replace(/\r$/, "");
}
