import * as z from "zod/mini";
import { text } from "../../wire/fields.js";

/** An object of texts that fails at its first bad value. Zod's own would describe each of a million. */
export const texts = z.pipe(
  z.record(text, z.unknown(), "expected an object of texts"),
  z.transform((input, { issues }) => {
    const bad = Object.keys(input).find((key) => typeof input[key] !== "string");
    if (bad !== undefined) issues.push({ code: "custom", input, path: [bad.slice(0, 80)], message: "expected text" });
    return input as Record<string, string>;
  }),
);
