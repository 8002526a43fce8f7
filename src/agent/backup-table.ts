// An instance's `backup`, `health` and `volumes`, and a target's `policy`, as they are written.
import * as z from "zod";
import type { BackupPolicy, Hook, Hooks } from "../core/instances/spec.js";
import type { Cadence, Retention } from "../storage/targets/target.js";
import { checkPattern } from "../wire/patterns.js";
import {
  anyText,
  cron,
  duration,
  either,
  flag,
  listOf,
  megabytes,
  parsed,
  slug,
  table,
  text,
  texts,
  whole,
} from "./config-fields.js";

const LONGEST_PERIOD_DAYS = 366;
const DEFAULT_TEST_EVERY_MS = 7 * 86_400_000;
const RULES = ["last", "hourly", "daily", "weekly", "monthly", "yearly"] as const;
const count = whole(0, 1_000_000).optional();

export const policyFields = {
  every: duration(1000, LONGEST_PERIOD_DAYS).optional(),
  cron: cron.optional(),
  ...{ keep_last: count, keep_hourly: count, keep_daily: count },
  ...{ keep_weekly: count, keep_monthly: count, keep_yearly: count },
};
type PolicyFields = z.output<z.ZodObject<typeof policyFields>>;

export const ONE_CADENCE = [
  ({ every, cron }: PolicyFields) => !(every && cron),
  "needs either every or cron, not both",
] as const;

export function cadenceOf({ every, cron }: PolicyFields): Cadence | undefined {
  return cron ? { cron } : every ? { everyMs: every } : undefined;
}

export function retentionOf(written: PolicyFields): Retention | undefined {
  const rules = RULES.flatMap((rule) =>
    written[`keep_${rule}`] === undefined ? [] : [[rule, written[`keep_${rule}`]]],
  );
  return rules.length > 0 ? Object.fromEntries(rules) : undefined;
}

/** A line for the shell, or a list of arguments. */
const command = z.union(
  [text.transform((line) => ["/bin/sh", "-c", line]), listOf(anyText).min(1)],
  "must be a command in quotes, or a list of arguments",
);

const hook = either(
  command.transform((exec): Hook => ({ rcon: [], console: [], exec, waitFor: "" })),
  table({
    rcon: texts.default([]),
    console: texts.default([]),
    exec: command.default([]),
    wait_for: text.default(""),
  }).transform(({ wait_for: waitFor, ...rest }): Hook => ({ ...rest, waitFor })),
);

const NO_HOOK: Hook = { rcon: [], console: [], exec: [], waitFor: "" };

export function hooksOf(before: Partial<Hook> | undefined, after: Partial<Hook> | undefined): Hooks | undefined {
  return before || after ? { before: { ...NO_HOOK, ...before }, after: { ...NO_HOOK, ...after } } : undefined;
}

const pattern = parsed((written) => checkPattern(written) ?? written, "must be a pattern in quotes");

const backupTable = table({
  storage: z
    .union([slug.transform((one) => [one]), listOf(slug).min(1)], "must be a storage's id, or a list of them")
    .default([""]),
  ...policyFields,
  exclude: listOf(pattern).max(1000, "may hold 1,000 patterns at most").default([]),
  stop: flag.default(false),
  before: hook.optional(),
  after: hook.optional(),
  test_every: duration(0, LONGEST_PERIOD_DAYS).default(DEFAULT_TEST_EVERY_MS),
})
  .refine(...ONE_CADENCE)
  .refine(
    ({ stop, before, after }) => !stop || !(before || after),
    "runs no hooks with stop = true; keep one or the other",
  )
  .transform((written) =>
    written.storage.map(
      (storage): BackupPolicy => ({
        ...{
          storage,
          when: cadenceOf(written),
          keep: retentionOf(written),
          exclude: written.exclude,
          cold: written.stop,
        },
        ...{ hooks: hooksOf(written.before, written.after), testEveryMs: written.test_every },
      }),
    ),
  );

export const backups = either(
  listOf(backupTable).transform((all) => all.flat()),
  backupTable,
);

export const health = either(
  command.transform((exec) => ({ exec, timeout: undefined })),
  table({ exec: command.default([]), timeout: duration(1000).optional() }),
);

const volumeTable = table({
  source: text,
  target: text.regex(/^\//, "must be an absolute path").optional(),
  read_only: flag.default(false),
  class: z.enum(["hot", "bulk"], 'must be "hot" or "bulk"').default("hot"),
  storage: slug.optional(),
  size: megabytes.optional(),
  backup: slug.optional(),
})
  .refine((volume) => volume.class === "hot" || volume.backup, {
    error:
      'is bulk, and so in none of the instance\'s backups; give it backup = "STORAGE", or backup = "none" if it may be lost',
  })
  .refine((volume) => volume.class === "bulk" || !volume.backup, {
    path: ["backup"],
    error: 'is only for class = "bulk"',
  });

export type VolumeTable = z.output<typeof volumeTable>;

export const volume = either(
  parsed((written): VolumeTable | undefined => {
    const [, source, target, mode] = /^(.+?):(\/[^:]*)(?::(ro|rw))?$/.exec(written) ?? [];
    return source && target ? { source, target, read_only: mode === "ro", class: "hot" } : undefined;
  }, 'must be "NAME:/path" or "/host/path:/path", with an optional ":ro", or a table'),
  volumeTable,
);
