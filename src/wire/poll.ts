// The poll: a host's request on `corrosion.LICENSE.host.sync`, and the hub's answer. Neither trusts the other, so every
// field has a bound. Fields may be added under the same format; unknown ones are passed over.
import * as z from "zod";
import { HostlerError } from "./errors.js";
import { list } from "./fields.js";
import { parseJson } from "./json.js";
import { limits, MiB } from "./limits.js";

export const POLL_FORMAT = 1;
export const MOST_POLLED = { events: 1000, jobs: 16 };
const MOST_ESCROW_BYTES = 4 * MiB;

/** After `corrosion.LICENSE.`. A pipe's frames go down on `pipe`, with its id added, and come up on their reply subject. */
export const SUBJECTS = { poll: "host.sync", nudge: "host.nudge", pipe: "host.pipe", reply: "reply" } as const;

/** A pipe's greeting is its caller's team, empty for the host's own; or this, for whoever has a preview's URL. */
export const PREVIEWS = "/previews";
/** Before `/proxy/...` in a pipe: the caller reached the port by a name of its own, so its paths have no prefix. */
export const BY_NAME = "/by-name";

/** PostgreSQL takes neither a NUL nor half of a surrogate pair. */
function text(most: number): z.ZodType<string, string> {
  return z.string().transform((value) => value.slice(0, most).replace(/[\0\p{Cs}]/gu, "?"));
}

const name = text(256);
const sentence = text(2000);
const count = z
  .number()
  .min(0)
  .max(2 ** 31 - 1);
const bytes = z.number().min(0).max(Number.MAX_SAFE_INTEGER).transform(Math.floor);
const time = bytes;
const revision = count.int();
/** Empty for the host's own. */
const team = text(20);

const workload = z.object({
  ...{ id: name, name, team, status: name, driver: name, image: name, createdAt: time },
  ...{ kind: z.enum(["sandbox", "instance"]), cpus: count, memoryMb: count },
});

/** A template has the limits that its sandboxes get by default. If it holds memory, they can have no others. */
const asset = z.object({
  ...{ kind: z.enum(["template", "image", "volume"]), name, team },
  limits: z.object({ cpus: count, memoryMb: count, fixed: z.boolean() }).optional(),
});

const event = z.object({ type: name, subject: name, team, at: time, detail: sentence });

/** What the hub reads of a HostReport. It stores the whole. */
export const reportSummary = z.object({
  cpu: z.object({ cores: count.int().optional(), percent: count.optional() }),
  memory: z.object({ totalBytes: bytes, usedBytes: bytes.optional() }),
  disks: list(z.object({ totalBytes: bytes, freeBytes: bytes }), limits.hostWorkloads),
  versions: z.object({ agent: name }),
  held: z.array(z.unknown()),
  instances: list(z.object({ id: name, crashLoop: z.boolean().optional() }), limits.hostWorkloads),
  storage: list(
    z.object({ id: name, state: name, wanted: name, unseen: z.boolean().optional() }),
    limits.hostWorkloads,
  ),
  backups: list(
    z.object({
      ...{ instance: name, storage: name, failures: count, overdue: z.boolean() },
      restoreTest: z.object({ passed: z.boolean() }).optional(),
      restoreTestOverdue: z.boolean().optional(),
    }),
    limits.hostWorkloads,
  ),
});

const up = z.object({
  format: z.literal(POLL_FORMAT),
  /** How often it polls, give or take a fifth, unless the hub sets another time. */
  heartbeatSeconds: count.int().min(1).max(86_400),
  remoteAccess: name,
  /** Those that are set up. */
  drivers: list(text(32), 16),
  /** Its memory, less the limits of what runs. */
  roomMb: z
    .number()
    .min(-(2 ** 31))
    .max(2 ** 31),
  /** Whether it is running out of memory, disk or places. */
  short: z.boolean(),
  /** Left out of a poll that only tells of sandboxes. */
  report: z.unknown().optional(),
  inventoryDigest: name,
  /** This and the escrow are sent only if the hub has another digest. */
  inventory: z
    .object({
      workloads: list(workload, limits.hostWorkloads),
      assets: list(asset, limits.hostWorkloads),
    })
    .optional(),
  escrow: z.object({ digest: name, text: z.string().max(MOST_ESCROW_BYTES).pipe(text(MOST_ESCROW_BYTES)) }).optional(),
  events: list(event, MOST_POLLED.events),
  /** The last that it has taken. */
  desired: z.object({ revision, problem: sentence }),
  /** Those from the hub's queue that have ended. `refusal` is empty if it ran. */
  jobs: list(z.object({ nonce: name, refusal: sentence }), MOST_POLLED.jobs),
});

const down = z.object({
  format: z.literal(POLL_FORMAT),
  inventoryDigest: name,
  escrowDigest: name,
  /** 0 and empty leave them to the host. */
  settings: z.object({ pollSeconds: count.int().max(86_400), updateWindow: name }),
  desired: z.object({ revision, text: z.string() }).optional(),
  jobs: list(z.object({ nonce: name, job: z.base64(), signature: z.string() }), MOST_POLLED.jobs),
});

export type PollUp = z.output<typeof up>;
export type PollDown = z.output<typeof down>;
export type Inventory = NonNullable<PollUp["inventory"]>;
export type PolledEvent = z.output<typeof event>;
export type ReportSummary = z.output<typeof reportSummary>;

export function checked<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  const [{ path = [], message = "" } = {}] = error.issues;
  throw new HostlerError("invalid_request", `${what} is not understood at "${path.join(".")}": ${message}`);
}

export function parsePollUp(data: Uint8Array): PollUp {
  return checked(up, parseJson(data, "the poll"), "the poll");
}

export function parsePollDown(data: Uint8Array): PollDown {
  const value = parseJson(data, "the hub's answer");
  const refusal = z.object({ status: z.literal("error"), message: sentence }).safeParse(value).data;
  if (refusal) throw new HostlerError("forbidden", refusal.message);
  return checked(down, value, "the hub's answer");
}

/** On a call that a hub passes on for a viewer. An older agent ignores it. */
export const PASSIVE_HEADER = "hostler-passive";
