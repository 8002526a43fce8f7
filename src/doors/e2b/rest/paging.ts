import { invalid } from "../../../wire/errors.js";
import type { Call } from "../call.js";

const MOST_PER_PAGE = 100;

/**
 * One page in order of age, with the token of the next in a header. A token is the place of the last item and not a
 * count, so items that come or go between two pages make no other appear twice or never.
 */
export function pageOf<T extends { createdAtMs: bigint }>(call: Call, items: T[], nameOf: (item: T) => string): T[] {
  const { query } = call;
  const [order, limit] = [query.get("order") ?? "desc", Number(query.get("limit") ?? MOST_PER_PAGE)];
  if (order !== "asc" && order !== "desc") throw invalid("order must be asc or desc");
  if (!Number.isInteger(limit) || limit < 1 || limit > MOST_PER_PAGE)
    throw invalid(`limit must be from 1 to ${MOST_PER_PAGE}`);
  const after = Buffer.from(query.get("nextToken") ?? "", "base64url").toString();
  if (query.get("nextToken") && !/^\d{16} /.test(after))
    throw invalid("nextToken is not one that an earlier page gave");

  const comesBefore = (a: string, b: string): boolean => (order === "asc" ? a < b : a > b);
  const rest = items
    .map((item) => ({ item, place: `${`${item.createdAtMs}`.padStart(16, "0")} ${nameOf(item)}` }))
    .filter(({ place }) => !after || comesBefore(after, place))
    .sort((a, b) => (comesBefore(a.place, b.place) ? -1 : 1));
  const last = rest.length > limit ? rest[limit - 1] : undefined;
  if (last) call.response.setHeader("x-next-token", Buffer.from(last.place).toString("base64url"));
  return rest.slice(0, limit).map(({ item }) => item);
}
