// Our errors, as the statuses and codes from which the SDK picks its error classes.
import { type ErrorCode, HostlerError } from "../../wire/errors.js";

/** The status of the REST API, the status of a sandbox's own routes, and the Connect code. */
const translations: Record<ErrorCode, [rest: number, envd: number, connect: string]> = {
  invalid_request: [400, 400, "invalid_argument"],
  unauthenticated: [401, 401, "unauthenticated"],
  forbidden: [403, 403, "permission_denied"],
  not_found: [404, 404, "not_found"],
  sandbox_not_found: [404, 502, "unavailable"],
  template_not_found: [404, 404, "not_found"],
  command_not_found: [400, 400, "invalid_argument"],
  command_not_executable: [400, 400, "invalid_argument"],
  // To the SDK, a 409 from the REST API says that the sandbox was paused already.
  conflict: [400, 409, "already_exists"],
  sandbox_not_running: [409, 502, "unavailable"],
  sandbox_unresponsive: [500, 502, "unavailable"],
  sandbox_not_paused: [400, 400, "failed_precondition"],
  // The SDK takes resource_exhausted for a rate limit, and says to try again.
  limit_exceeded: [400, 400, "out_of_range"],
  // And unavailable for a sandbox that is gone.
  capacity_unavailable: [503, 503, "aborted"],
  host_draining: [503, 503, "aborted"],
  agent_unreachable: [503, 503, "aborted"],
  missing_dependency: [500, 500, "failed_precondition"],
  unsupported: [501, 501, "unimplemented"],
  timeout: [504, 504, "deadline_exceeded"],
  cancelled: [499, 499, "canceled"],
  internal_error: [500, 500, "internal"],
};

export function restStatus({ code, details }: HostlerError): number {
  if (details.never_fits) return 400;
  // The SDK sends a request again after a 503, and this one may have been carried out.
  return details.in_doubt ? 504 : translations[code][0];
}

export function envdStatus({ code, details }: HostlerError): number {
  if (details.unknown_user) return 401;
  return details.errno === "ENOSPC" || details.errno === "EDQUOT" ? 507 : translations[code][1];
}

export function connectCode({ code, details }: HostlerError): string {
  return details.unknown_user ? "unauthenticated" : translations[code][2];
}

/** `what` is a plural, or a mass noun. */
export function notOffered(what: string, instead: string): HostlerError {
  return new HostlerError("unsupported", `Hostler does not offer ${what}; ${instead}`);
}
