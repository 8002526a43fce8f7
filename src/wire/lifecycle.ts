// mvm's lifecycle protocol: JSON after a four-byte length. Keys are written in the order in which they stand here.
// The schemas are lazy, as a guest agent starts without them.
import * as z from "zod/mini";
import type { ByteSource } from "./bytes.js";
import { HostlerError } from "./errors.js";
import { count, describeIssue, flag, list, orElse, text } from "./fields.js";
import { parseJson } from "./json.js";
import { formatBytes, limits } from "./limits.js";
import { lengthPrefixed, readPrefixed } from "./prefixed.js";

export const GUEST_PORT = 52;
export const HOST_PORT = 53;

/** Always written, but may be absent on reading. */
const note = orElse(z.nullable(text), null);
const seconds = z.custom<number>((value) => Number.isInteger(value) && Number(value) >= 0, "expected whole seconds");

/** A variant with fields is an object with one key. Fields that we do not know are skipped. */
function variant<Name extends string, Shape extends z.core.$ZodLooseShape>(name: Name, shape: Shape) {
  return z.strictObject({ [name]: z.object(shape) } as Record<Name, z.ZodMiniObject<Shape>>);
}

const failure = variant("Error", { message: text });
const instance = { tenant_id: text, pool_id: text, instance_id: text };

const report = z.lazy(() =>
  z.object({
    name: text,
    status: z.union([z.enum(["active", "paused", "pending"]), z.strictObject({ error: text })]),
    last_checkpoint_at: note,
    state_size_bytes: orElse(count, 0),
    health: orElse(z.nullable(z.object({ healthy: flag, detail: text, checked_at: text })), null),
  }),
);

export const guestRequest = z.lazy(() =>
  z.union([
    z.enum(["Ping", "WorkerStatus", "Wake", "IntegrationStatus"]),
    variant("SleepPrep", { drain_timeout_secs: seconds }),
    variant("CheckpointIntegrations", { integrations: list(text) }),
  ]),
);

export const guestResponse = z.lazy(() =>
  z.union([
    z.literal("Pong"),
    variant("WorkerStatus", { status: text, last_busy_at: note }),
    variant("SleepPrepAck", { success: flag, detail: note }),
    variant("WakeAck", { success: flag }),
    variant("IntegrationStatusReport", { integrations: list(report) }),
    variant("CheckpointResult", { success: flag, failed: list(text), detail: note }),
    failure,
  ]),
);

export const hostRequest = z.lazy(() =>
  z.union([variant("WakeInstance", instance), variant("QueryInstanceStatus", instance)]),
);

export const hostResponse = z.lazy(() =>
  z.union([
    variant("WakeResult", { success: flag, detail: note }),
    variant("InstanceStatus", { status: text, guest_ip: note }),
    failure,
  ]),
);

export type GuestRequest = z.output<typeof guestRequest>;
export type GuestResponse = z.output<typeof guestResponse>;
export type HostRequest = z.output<typeof hostRequest>;
export type HostResponse = z.output<typeof hostResponse>;
export type IntegrationReport = z.output<typeof report>;

export function encodeLifecycle(message: GuestRequest | GuestResponse | HostRequest | HostResponse): Buffer {
  const body = Buffer.from(JSON.stringify(message));
  if (body.length <= limits.lifecycleFrameBytes) return lengthPrefixed(body, 4);
  const limit = formatBytes(limits.lifecycleFrameBytes);
  throw new HostlerError("limit_exceeded", `a frame of ${body.length} bytes is over the ${limit} limit`);
}

/** A connection carries one frame each way. Undefined if it ends before that is whole. */
export async function readLifecycle(source: ByteSource): Promise<Buffer | undefined> {
  for await (const body of readPrefixed(source, 4, limits.lifecycleFrameBytes)) return body;
  return undefined;
}

export function decodeLifecycle<Schema extends z.ZodMiniType>(schema: Schema, body: Uint8Array): z.output<Schema> {
  const parsed = schema.safeParse(withBareUnit(parseJson(body, "the frame")));
  if (parsed.success) return parsed.data;
  throw new HostlerError(
    "invalid_request",
    `the frame has an unknown variant, or a field is missing or wrong (${describeIssue(parsed.error)})`,
  );
}

/** serde also reads `{"Ping":null}` as `"Ping"`. */
function withBareUnit(value: unknown): unknown {
  const [only, ...others] = Object.entries(value ?? {});
  return only?.[1] === null && others.length === 0 && !Array.isArray(value) ? only[0] : value;
}
