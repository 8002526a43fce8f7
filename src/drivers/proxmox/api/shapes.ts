// Perl does not keep numbers and strings apart, so a reply may have either where the schema promises one.
import * as z from "zod";

export const numeric = z.union([
  z.number(),
  z
    .string()
    .regex(/^-?\d+(\.\d+)?(e[-+]?\d+)?$/i)
    .transform(Number),
]);

/** A figure that is left out when there is nothing to measure. */
export const amount = numeric.nullish().transform((value) => value ?? 0);

export const text = z.union([z.string(), z.number().transform(String)]);

/** 1 or 0, and often left out when false. */
export const flag = z.union([z.boolean(), numeric]).nullish().transform(Boolean);

/** Items that are separated by commas, semicolons or spaces. */
export const words = text.nullish().transform((value) => value?.match(/[^,;\s]+/g) ?? []);
