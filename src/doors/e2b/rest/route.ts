import type * as z from "zod/mini";
import { HostlerError } from "../../../wire/errors.js";
import { limits } from "../../../wire/limits.js";
import type { KeyHolder } from "../backend.js";
import { type Call, parseBody } from "../call.js";

/** A call whose key is known. `subject` is the id in its path. */
export interface Asked extends KeyHolder {
  call: Call;
  subject: string;
}

export type Route = (asked: Asked) => Promise<[status: number, json?: unknown]>;

export async function bodyOf<Schema extends z.ZodMiniType>({ call }: Asked, schema: Schema): Promise<z.output<Schema>> {
  return parseBody(schema, await call.bytes(limits.e2bRequestBytes));
}

/** For a route whose answer holds a sandbox's tokens. */
export function requireEntry({ mayEnter }: Asked): void {
  if (!mayEnter)
    throw new HostlerError("forbidden", "this key may only look at sandboxes; use one that may change them");
}
