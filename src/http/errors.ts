import { Code, ConnectError } from "@connectrpc/connect";
import { type ErrorCode, errnoOf, HostlerError } from "../wire/errors.js";
import { ErrorInfoSchema } from "../wire/gen/hostagent/v1/error_info_pb.js";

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

export function toConnectError(error: HostlerError): ConnectError {
  const [connectCode, code, httpStatus] = translations[error.code];
  const { message, retryable } = error;
  const value = { code, message, retryable, httpStatus, details: { ...error.details, hostler_code: error.code } };
  return new ConnectError(message, connectCode, undefined, [{ desc: ErrorInfoSchema, value }]);
}

/** What Connect itself throws into a handler, as it reads a stream or keeps a caller's deadline. */
const connectsOwn: Partial<Record<Code, ErrorCode>> = {
  [Code.Canceled]: "cancelled",
  [Code.Aborted]: "cancelled",
  [Code.DeadlineExceeded]: "timeout",
  [Code.ResourceExhausted]: "limit_exceeded",
  [Code.InvalidArgument]: "invalid_request",
};

export function fromThrown(thrown: unknown): HostlerError {
  const source = thrown instanceof HostlerError && thrown.cause instanceof ConnectError ? thrown.cause : thrown;
  if (source instanceof ConnectError)
    return new HostlerError(connectsOwn[source.code] ?? "internal_error", source.rawMessage);
  const callerLeft = ["EPIPE", "ECONNRESET", "ERR_STREAM_DESTROYED"].includes(errnoOf(thrown) ?? "");
  return callerLeft ? new HostlerError("cancelled", "the caller has gone") : HostlerError.from(thrown);
}
