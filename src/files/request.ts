import * as z from "zod/mini";
import { HostlerError } from "../wire/errors.js";
import { list } from "../wire/fields.js";
import { ENCODINGS } from "./encodings.js";

const MOST_ITEMS = 10_000;

const text = z.nullish(z.string().check(z.maxLength(8192)));
const item = z.pipe(
  z.union([z.string(), z.object({ path: z.string() })]),
  z.transform((given) => (typeof given === "string" ? given : given.path)),
);
const items = z.nullish(list(item, MOST_ITEMS).check(z.minLength(1)));

const schema = z.object({
  op: text,
  func: text,
  path: text,
  dest: text,
  name: text,
  content: z.nullish(z.string()),
  encoding: z.nullish(z.enum(ENCODINGS)),
  paths: items,
  // VueFinder's own.
  item: text,
  items,
  sources: items,
  destination: text,
  filter: text,
  deep: z.nullish(z.union([z.boolean(), z.stringbool(), z.number()])),
  size: z.nullish(z.enum(["all", "small", "medium", "large"])),
});
export type FileRequest = z.output<typeof schema>;

export function parseRequest(request: unknown): FileRequest {
  const { data, error } = schema.safeParse(request);
  if (data) return data;
  const [issue] = error.issues;
  const field = issue?.path.join(".");
  if (!issue || !field) throw new HostlerError("invalid_request", 'a file request is an object with an "op"; send one');
  let advice = "correct it";
  if (issue.code === "invalid_type") advice = `send a value of the type ${issue.expected}`;
  if (issue.code === "invalid_value") advice = `use one of ${issue.values.join(", ")}`;
  if (issue.code === "too_big") advice = `keep its length within ${issue.maximum}`;
  if (issue.code === "too_small") advice = "name at least one entry";
  throw new HostlerError("invalid_request", `the request's "${field}" is not valid; ${advice}`);
}

export function required<Key extends keyof FileRequest>(request: FileRequest, key: Key): NonNullable<FileRequest[Key]> {
  const value = request[key];
  if (value != null) return value;
  throw new HostlerError("invalid_request", `${request.op ?? request.func} needs "${key}"; add it to the request`);
}
