// Parsers for what people type as a flag's value. The spellings are Docker's.
import { homedir } from "node:os";
import { resolve } from "node:path";
import { InvalidArgumentError } from "commander";
import type { Mount } from "../sdk/types/sandbox.js";
import { parseDuration, parseMegabytes } from "../wire/units.js";
import { readEnvFile } from "./env-file.js";
import { note } from "./output.js";
import { noteUnused } from "./unused-input.js";

const MOST_LINES = 0xffff_ffff;

/** For a flag that may be given several times. */
export function each<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

export function megabytes(text: string): number {
  const size = parseMegabytes(text);
  if (size !== undefined) return size;
  throw new InvalidArgumentError("Give a size with its unit, such as 512m or 2g.");
}

export function duration(text: string): number {
  const ms = parseDuration(text);
  if (ms !== undefined) return ms;
  throw new InvalidArgumentError("Give a time such as 30s, 15m or 1h.");
}

export function positiveNumber(text: string): number {
  if (/^\d*\.?\d+$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError("Give a number above 0, such as 2 or 0.5.");
}

export function positiveInteger(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number above 0.");
}

/** As for `docker logs --tail`. */
export function lineCount(text: string): number {
  if (text === "all") return MOST_LINES;
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Give a whole number, or "all".');
}

export function mount(text: string): Mount {
  const [, source, target, mode] = /^(.+?):(\/[^:]*)(?::(ro|rw))?$/.exec(text) ?? [];
  if (!source || !target) throw new InvalidArgumentError("Give HOST_PATH:/path or VOLUME:/path, with an optional :ro.");
  const isPath = /^[.~]|\//.test(source);
  return {
    source: isPath ? resolve(source.replace(/^~(?=\/|$)/, homedir())) : source,
    target,
    readOnly: mode === "ro",
  };
}

export function pairs(assignments: readonly string[] = []): Record<string, string> {
  return Object.fromEntries(assignments.map((text) => (text.includes("=") ? text.split(/=(.*)/s, 2) : [text, ""])));
}

/** `NAME=value`, or `NAME` alone to pass on our own value, which keeps a secret off the command line. */
export function environment({
  env = [],
  envFile = [],
}: {
  env?: string[];
  envFile?: string[];
}): Record<string, string> {
  for (const name of env.filter((text) => !text.includes("=") && process.env[text] === undefined))
    noteUnused(`--env ${name}`, "while you have no variable of that name");
  const assignments = [...envFile.flatMap((file) => readEnvFile(file, note)), ...env].flatMap((text) => {
    if (text.includes("=")) return text;
    return process.env[text] === undefined ? [] : `${text}=${process.env[text]}`;
  });
  return pairs(assignments);
}
