// The configuration's keys, the variables, and what package.json promises.
import { readdirSync, readFileSync } from "node:fs";
import * as z from "zod";
import { schemaFor } from "../../src/agent/config.js";
import { longForms } from "../../src/agent/config-fields.js";

function keyLines(path: string, schema: z.core.$ZodType): string[] {
  const long = longForms.get(schema);
  if (long) return [`${path} has a short form`, ...keyLines(path, long)];
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodDefault || schema instanceof z.ZodPrefault)
    return keyLines(path, schema.unwrap());
  if (schema instanceof z.ZodPipe) return keyLines(path, schema.in);
  if (schema instanceof z.ZodUnion) return schema.options.flatMap((option) => keyLines(path, option));
  if (schema instanceof z.ZodArray) return keyLines(`${path}[]`, schema.element);
  if (schema instanceof z.ZodRecord) return keyLines(`${path}.*`, schema.valueType);
  if (schema instanceof z.ZodEnum) return schema.options.map((value) => `${path}: "${value}"`);
  if (!(schema instanceof z.ZodObject)) return [`${path}: ${schema._zod.def.type}`];
  const keys = Object.entries<z.ZodType>(schema.shape);
  const needed = keys.filter(([, value]) => !value.safeParse(undefined).success).map(([key]) => key);
  return [
    `${path || "the file"} needs ${needed.sort().join(", ") || "nothing"}`,
    ...keys.flatMap(([key, value]) => keyLines(path ? `${path}.${key}` : key, value)),
  ];
}

export function configSurface(): string[] {
  return keyLines("", schemaFor("/"));
}

/** Read, named to commander, or set for a workload. A mention in a message or a comment is none of these. */
const USE = /(?<=env\.)HOSTLER_\w+|(?<=")HOSTLER_\w+(?=")|HOSTLER_\w+(?=: [\w.]+[, ])/g;
/** Between the build and the launcher. */
const INTERNAL = ["HOSTLER_WRITE_CODE_CACHE", "HOSTLER_BUILD", "HOSTLER_VERSION"];

export function variableSurface(): string[] {
  const files = readdirSync("src", { recursive: true, encoding: "utf8" }).filter((file) => file.endsWith(".ts"));
  const used = files.flatMap((file) => readFileSync(`src/${file}`, "utf8").match(USE) ?? []);
  return used.filter((name) => !INTERNAL.includes(name));
}

export function packageSurface(): string[] {
  const { bin, exports, engines } = JSON.parse(readFileSync("package.json", "utf8"));
  return [
    ...Object.keys(bin).map((name) => `has the command ${name}`),
    ...Object.keys(exports).map((path) => `exports ${path}`),
    `runs on Node ${engines.node}`,
  ];
}
