// Our errors on their way over Connect, and back.
import { Code, ConnectError } from "@connectrpc/connect";
import { type ErrorCode, HostlerError, isErrorCode } from "./errors.js";
import { ErrorInfoSchema } from "./gen/hostagent/v1/error_info_pb.js";

/** The Connect code, then the nearest code and the HTTP status that Wrenn's control plane knows. */
const translations: Record<ErrorCode, [Code, string, number]> = {
  invalid_request: [Code.InvalidArgument, "invalid_request", 400],
  unauthenticated: [Code.Unauthenticated, "forbidden", 403],
  forbidden: [Code.PermissionDenied, "forbidden", 403],
  not_found: [Code.NotFound, "not_found", 404],
  sandbox_not_found: [Code.NotFound, "sandbox_not_found", 404],
  template_not_found: [Code.NotFound, "template_not_found", 404],
  command_not_found: [Code.NotFound, "not_found", 404],
  command_not_executable: [Code.InvalidArgument, "invalid_request", 400],
  conflict: [Code.AlreadyExists, "conflict", 409],
  sandbox_not_running: [Code.FailedPrecondition, "sandbox_not_running", 409],
  sandbox_not_paused: [Code.FailedPrecondition, "sandbox_not_paused", 409],
  sandbox_unresponsive: [Code.Unavailable, "sandbox_unresponsive", 502],
  limit_exceeded: [Code.ResourceExhausted, "invalid_request", 400],
  capacity_unavailable: [Code.Unavailable, "capacity_unavailable", 503],
  host_draining: [Code.Unavailable, "host_draining", 503],
  agent_unreachable: [Code.Unavailable, "host_draining", 503],
  missing_dependency: [Code.FailedPrecondition, "internal_error", 500],
  unsupported: [Code.Unimplemented, "invalid_request", 400],
  timeout: [Code.DeadlineExceeded, "timeout", 504],
  cancelled: [Code.Canceled, "timeout", 504],
  internal_error: [Code.Internal, "internal_error", 500],
};

/** For errors that Connect itself raised, which carry no detail. */
const bareCodes: Partial<Record<Code, ErrorCode>> = {
  [Code.Canceled]: "cancelled",
  [Code.DeadlineExceeded]: "timeout",
  [Code.Unauthenticated]: "unauthenticated",
  [Code.PermissionDenied]: "forbidden",
  [Code.ResourceExhausted]: "limit_exceeded",
  [Code.Unimplemented]: "unsupported",
  [Code.InvalidArgument]: "invalid_request",
  [Code.Unavailable]: "agent_unreachable",
  [Code.Aborted]: "agent_unreachable",
};

export function toConnectError(error: HostlerError): ConnectError {
  const [connectCode, code, httpStatus] = translations[error.code];
  const { message, retryable } = error;
  const value = { code, message, retryable, httpStatus, details: { ...error.details, hostler_code: error.code } };
  return new ConnectError(message, connectCode, undefined, [{ desc: ErrorInfoSchema, value }]);
}

/** Turns anything thrown by or through Connect into our error. */
export function fromConnectError(error: unknown): HostlerError {
  let innermost = error;
  while (innermost instanceof Error && innermost.cause && !(innermost instanceof HostlerError))
    innermost = innermost.cause;
  if (innermost instanceof HostlerError && innermost.code !== "internal_error") return innermost;
  if (!(error instanceof ConnectError)) return HostlerError.from(error);
  const { hostler_code: code = "", ...details } = error.findDetails(ErrorInfoSchema)[0]?.details ?? {};
  if (isErrorCode(code)) return new HostlerError(code, error.rawMessage, { details });
  const lost = /EPIPE|ECONNRESET|socket hang up|^aborted$/.test(error.rawMessage);
  const bare = lost ? "agent_unreachable" : (bareCodes[error.code] ?? "internal_error");
  const message =
    bare === "agent_unreachable" ? `lost the agent (${error.rawMessage}); sandboxes keep running` : error.rawMessage;
  return new HostlerError(bare, message, { cause: error });
}
