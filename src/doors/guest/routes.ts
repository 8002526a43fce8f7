import type { GuestServices } from "../../core/data/guest-services.js";
import { HostlerError, invalid } from "../../wire/errors.js";
import { parseJson } from "../../wire/json.js";
import { requireName } from "../../wire/names.js";

export interface Route {
  method: "GET" | "POST";
  status: 200 | 202;
  /** Whether its body names a snapshot. */
  name?: "optional" | "required";
  call(services: GuestServices, id: string, name: string): object | Promise<object>;
}

export const ROUTES = new Map<string, Route>([
  ["/storage", { method: "GET", status: 200, call: (services, id) => services.storage(id) }],
  [
    "/snapshot",
    { method: "POST", status: 200, name: "optional", call: (services, ...both) => services.snapshot(...both) },
  ],
  [
    "/rollback",
    { method: "POST", status: 202, name: "required", call: (services, ...both) => services.rollback(...both) },
  ],
  ["/backup", { method: "POST", status: 202, call: (services, id) => services.backup(id) }],
  ["/backup/due", { method: "GET", status: 200, call: (services, id) => services.backupDue(id) }],
  ["/backup/status", { method: "GET", status: 200, call: (services, id) => services.backupStatus(id) }],
  ["/restore-test/status", { method: "GET", status: 200, call: (services, id) => services.restoreTestStatus(id) }],
]);

const NAMES_A_GUEST = /^(id|target|(guest|instance|vm|ct|sandbox|workload)([_-]?id)?)$/i;
const NAMES_A_SNAPSHOT = /^(name|snapshot)$/;

/**
 * Returns the snapshot's name, or "". No field is passed over: a caller that meant another guest must not have the
 * deed done to itself.
 */
export function readArguments(route: Route, caller: string, query: string, body: Uint8Array): string {
  const [inQuery, inBody] = [[...new URLSearchParams(query)], fieldsOf(body)];
  const isCaller = (value: unknown): boolean => typeof value !== "object" && `${value}` === caller;
  if ([...inQuery, ...inBody].some(([key, value]) => NAMES_A_GUEST.test(key) && !isCaller(value))) {
    throw new HostlerError("forbidden", "a token acts on its own guest alone; name no other");
  }
  const isName = ([key]: [string, unknown]): boolean => route.name !== undefined && NAMES_A_SNAPSHOT.test(key);
  const unknown = [...inQuery, ...inBody.filter((field) => !isName(field))].find(([key]) => !NAMES_A_GUEST.test(key));
  if (unknown) throw invalid(`this route takes no ${JSON.stringify(unknown[0].slice(0, 40))} there; leave it out`);

  const [name = "", ...others] = new Set(inBody.filter(isName).map(([, value]) => value));
  if (typeof name !== "string" || others.length > 0 || (name === "" && route.name === "required")) {
    throw invalid('name one snapshot in the body, as in {"name": "before-deploy"}');
  }
  return name && requireName("snapshot name", name);
}

function fieldsOf(body: Uint8Array): [string, unknown][] {
  if (body.length === 0) return [];
  const value = parseJson(body, "the body");
  if (typeof value === "object" && value !== null && !Array.isArray(value)) return Object.entries(value);
  throw invalid("the body must be a JSON object, or empty");
}
