// The kinds of value in hostler.toml. Each message completes a sentence that begins with the key.
import * as z from "zod";
import { nextTime } from "../core/instances/timetable.js";
import { messageOf } from "../wire/errors.js";
import { SLUG } from "../wire/names.js";
import { parseDuration, parseMegabytes } from "../wire/units.js";

/** `key` is dotted, within the table. The message completes a sentence that begins with it. */
export type Complain = (key: string, message: string) => void;

export function whole(least: number, most: number): z.ZodNumber {
  const error = `must be a whole number from ${least} to ${most}`;
  return z.number({ error }).int({ error }).min(least, { error }).max(most, { error });
}

const quoted = z.string({ error: ({ input }) => (input === undefined ? "is missing" : "must be text in quotes") });

export const anyText = quoted.refine((value) => !value.includes("\0"), "must not hold a NUL character");
export const text = anyText.min(1, "must not be empty");
export const flag = z.boolean("must be true or false");
export const port = whole(1, 0xffff);

export function listOf<Item extends z.ZodType>(item: Item): z.ZodArray<Item> {
  return z.array(item, "must be a list in [ ]");
}

/** A text, or a list of them. */
export const texts = z.union(
  [text.transform((one) => [one]), listOf(text)],
  "must be text in quotes, or a list of texts",
);

export function table<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, { error: ({ code }) => (code === "invalid_type" ? "must be a table" : undefined) });
}

/** Text, or a number, that `parse` makes a value of. If that gives nothing, the problem is `advice`. */
export function parsed<T>(parse: (written: string) => T | undefined, advice: string): z.ZodType<T> {
  return z.union([z.string(), z.number()], advice).transform((written, context) => {
    try {
      const value = parse(`${written}`);
      if (value !== undefined) return value;
      context.addIssue({ code: "custom", message: advice });
    } catch (error) {
      context.addIssue({ code: "custom", message: `is wrong: ${messageOf(error)}` });
    }
    return z.NEVER;
  });
}

/** In milliseconds, and by default short enough for a timer. */
export function duration(leastMs: number, mostDays = 24): z.ZodType<number> {
  const within = (ms = -1): number | undefined => (ms >= leastMs && ms <= mostDays * 86_400_000 ? ms : undefined);
  return parsed(
    (written) => within(parseDuration(written)),
    `must be a time such as "30s" or "15m", from ${leastMs / 1000} s to ${mostDays} days`,
  );
}

export const megabytes = parsed(parseMegabytes, 'must be a size with its unit, such as "512m" or "8g"');

export const slug = text.regex(SLUG, 'must be up to 64 of a-z, 0-9, "_" and "-"');

export const cron = parsed(
  (pattern) => (nextTime({ cron: pattern }, Date.now(), 0) < Number.POSITIVE_INFINITY ? pattern : undefined),
  "never comes",
);

/** A table, or else its short form. Unlike a union, it reports the problems of the form that was written. */
export function either<Short, Long>(short: z.ZodType<Short>, long: z.ZodType<Long>): z.ZodType<Short | Long> {
  const schema = z.unknown().transform((written, context) => {
    const isTable = typeof written === "object" && !Array.isArray(written);
    const result = (isTable ? long : short).safeParse(written);
    if (result.success) return result.data;
    // zod goes on past its own issue for unknown keys, and would hand nothing to the transform of the table around.
    for (const issue of result.error.issues)
      context.addIssue({
        code: "custom",
        path: issue.path,
        message: issue.message,
        params: { keys: unknownKeys(issue) },
      });
    return z.NEVER;
  });
  longForms.set(schema, long);
  return schema;
}

/** For suggesting keys. */
export const longForms = new WeakMap<z.core.$ZodType, z.core.$ZodType>();

export function unknownKeys(issue: z.core.$ZodIssue): string[] | undefined {
  return issue.code === "unrecognized_keys" ? issue.keys : issue.code === "custom" ? issue.params?.keys : undefined;
}
