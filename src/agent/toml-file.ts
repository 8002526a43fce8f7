import { parse, TomlError } from "smol-toml";
import * as z from "zod";
import { readTextFile } from "../linux/text-file.js";
import { HostlerError, hasCode } from "../wire/errors.js";
import { distance } from "../wire/spelling.js";
import { longForms, unknownKeys } from "./config-fields.js";

type Path = readonly PropertyKey[];

/** Explaining one takes a pass over the file, which may hold a hundred thousand. */
const MOST_EXPLAINED = 10;
/** Of a dotted key. No setting lies deeper. */
const MOST_NAMES = 16;

/** Reads a TOML file against a schema. An error names the file, the line and the key, but never quotes a value. */
export function readToml<Schema extends z.ZodType>(file: string, schema: Schema, required: boolean): z.output<Schema> {
  let source = "";
  try {
    source = readTextFile(file);
  } catch (error) {
    if (required || !hasCode(error, "not_found")) throw error;
  }
  return checkToml(file, source, schema);
}

/** `file` is only for the errors. */
export function checkToml<Schema extends z.ZodType>(file: string, source: string, schema: Schema): z.output<Schema> {
  const result = schema.safeParse(parseToml(file, source));
  if (result.success) return result.data;
  const problems = result.error.issues.slice(0, MOST_EXPLAINED).flatMap(
    (issue) =>
      unknownKeys(issue)
        ?.slice(0, MOST_EXPLAINED)
        .map((key) => ({
          path: [...issue.path, key],
          message: `is not a setting${suggest(key, keysAt(schema, issue.path))}`,
        })) ?? [issue],
  );
  const lines = problems
    .slice(0, MOST_EXPLAINED)
    .map(
      ({ path, message }) =>
        `${file}:${lineOf(source, path)}: ${path.filter((part) => typeof part === "string").join(".")} ${message}`,
    );
  throw new HostlerError("invalid_request", lines.join("\n"));
}

function parseToml(file: string, source: string): unknown {
  try {
    return parse(source);
  } catch (cause) {
    if (!(cause instanceof TomlError)) throw cause;
    const reason = cause.message.split("\n")[0]?.replace("Invalid TOML document: ", "");
    const typographic = /[“”‘’\u00a0]/.test(source.split("\n")[cause.line - 1] ?? "");
    throw new HostlerError(
      "invalid_request",
      `${file}:${cause.line}: ${reason}${typographic ? "; use plain quotes and spaces" : ""}`,
    );
  }
}

/** The line that sets `path`, or else the one that opens the nearest table around it. */
function lineOf(source: string, path: Path): number {
  const split = (dotted: string): string[] =>
    dotted.split(".", MOST_NAMES).map((part) => part.trim().replace(/^["']|["']$/g, ""));
  /** How many tables each list of tables has had so far, by its whole path. */
  const counts = new Map<string, number>();
  const locate = (names: string[], appends: boolean): PropertyKey[] => {
    const found: PropertyKey[] = [];
    for (const [index, name] of names.entries()) {
      const key = JSON.stringify([...found, name]);
      if (appends && index === names.length - 1) counts.set(key, (counts.get(key) ?? 0) + 1);
      found.push(name, ...(counts.has(key) ? [(counts.get(key) ?? 0) - 1] : []));
    }
    return found;
  };
  let [table, best, depth] = [[] as PropertyKey[], 1, 0];
  for (const [index, line] of source.split("\n").entries()) {
    const [, brackets, header, key] =
      /^(?:(\[+)([\w\s."'-]+)\]+\s*(?:#.*)?$|([\w\s."'-]+)=)/.exec(line.trimStart()) ?? [];
    if (header) table = locate(split(header), brackets === "[[");
    const shared = (key ? [...table, ...split(key)] : table).slice(0, path.length);
    if (shared.length > depth && shared.every((part, at) => part === path[at]))
      [best, depth] = [index + 1, shared.length];
  }
  return best;
}

function keysAt(schema: z.core.$ZodType, path: Path): string[] {
  const long = longForms.get(schema);
  if (long) return keysAt(long, typeof path[0] === "number" ? path.slice(1) : path);
  if (schema instanceof z.ZodPrefault || schema instanceof z.ZodOptional || schema instanceof z.ZodDefault) {
    return keysAt(schema.unwrap(), path);
  }
  if (schema instanceof z.ZodPipe) return keysAt(schema.in, path);
  if (schema instanceof z.ZodArray) return keysAt(schema.element, path.slice(1));
  if (!(schema instanceof z.ZodObject)) return [];
  return path.length === 0 ? Object.keys(schema.shape) : keysAt(schema.shape[String(path[0])], path.slice(1));
}

function suggest(key: string, known: string[]): string {
  const [nearest] = known.toSorted((a, b) => distance(key.toLowerCase(), a) - distance(key.toLowerCase(), b));
  const near = nearest && distance(key.toLowerCase(), nearest) <= Math.max(2, key.length / 3);
  return near ? `; did you mean "${nearest}"?` : `; the ones here are ${known.join(", ")}`;
}
