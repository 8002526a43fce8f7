// Field types of the guest protocol, with the tolerance that its Rust peers have.
import * as z from "zod/mini";

/** One check in place of a chain of them: the guest agent builds these schemas at every start. */
function integer(min: number, max: number): z.ZodMiniCustom<number, number> {
  return z.custom<number>(
    (value) => typeof value === "number" && Number.isInteger(value) && value >= min && value <= max,
    `expected an integer from ${min} to ${max}`,
  );
}

export const u8 = integer(0, 0xff);
export const u16 = integer(0, 0xffff);
export const u32 = integer(0, 0xffff_ffff);
export const i32 = integer(-(2 ** 31), 2 ** 31 - 1);
/** A 64-bit field, as far as a file offset or a time in seconds can go. */
export const count = integer(0, Number.MAX_SAFE_INTEGER);
export const seconds = integer(Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER);
/** A 64-bit field that uses its whole range. */
export const u64 = z.custom<number | bigint>(
  (value) => (typeof value === "bigint" || Number.isInteger(value)) && (value as number | bigint) >= 0,
  "expected an unsigned integer",
);
export const text = z.string("expected text");
export const flag = z.boolean("expected true or false");
export const bytes = z.pipe(
  z.custom<Uint8Array | number[]>(
    (value) =>
      value instanceof Uint8Array ||
      (Array.isArray(value) && value.every((byte) => typeof byte === "number" && byte === (byte & 0xff))),
    "expected a byte string",
  ),
  z.transform((value): Uint8Array => (Array.isArray(value) ? Uint8Array.from(value) : value)),
);

/** A peer's own account of a failure, which goes into errors and logs. It has room for the longest path. */
export const words = z.pipe(
  text,
  z.transform((said) => said.slice(0, 5000)),
);

const anyList = z.array(z.unknown(), "expected a list");

/** An array that fails at its length or at its first bad item. Zod's own would describe each of a million. */
export function list<Item extends z.core.$ZodType>(
  item: Item,
  most?: number,
): z.ZodMiniType<z.output<Item>[], z.input<Item>[]> {
  const readAll = (items: unknown[], { issues }: z.core.ParsePayload): z.output<Item>[] => {
    const read: z.output<Item>[] = [];
    for (const input of items) {
      const result = z.safeParse(item, input);
      if (!result.success) {
        const issue = result.error.issues[0] as z.core.$ZodIssue;
        issues.push({ ...issue, input, path: [read.length, ...issue.path] } as z.core.$ZodRawIssue);
        break;
      }
      read.push(result.data);
    }
    return read;
  };
  const bounded = most === undefined ? anyList : anyList.check(z.maxLength(most, `expected at most ${most} items`));
  return z.pipe(bounded, z.transform(readAll)) as never;
}

/** May be absent or null. */
export const maybe = z.nullish;
/** May be absent, but not null. */
export const orElse = z._default;

/** Says where a value breaks its schema, as `path: problem`. */
export function describeIssue(error: z.core.$ZodError): string {
  const [issue] = error.issues;
  return issue?.path.length ? `${issue.path.join(".")}: ${issue.message}` : (issue?.message ?? "invalid");
}
