import { fromBinary } from "@bufbuild/protobuf";
import { type ErrorCode, HostlerError, isErrorCode } from "./errors.js";
import { ErrorInfoSchema } from "./gen/hostagent/v1/error_info_pb.js";

/** For errors that Connect itself raised, which carry no detail. */
const bareCodes = new Map<unknown, ErrorCode>([
  ["canceled", "cancelled"],
  ["deadline_exceeded", "timeout"],
  ["unauthenticated", "unauthenticated"],
  ["resource_exhausted", "limit_exceeded"],
  ["unavailable", "agent_unreachable"],
  ["unimplemented", "unsupported"],
  ["invalid_argument", "invalid_request"],
]);

interface WireError {
  code?: unknown;
  message?: unknown;
  details?: { type?: string; value?: string }[];
}

/** Reads the JSON form of a Connect error. Without one, the HTTP status is all that there is to go by. */
export function errorFromWire(json: unknown, status?: number): HostlerError {
  const { code: bare, message, details: listed = [] } = (json ?? {}) as WireError;
  if (typeof message !== "string") {
    if (status === 404)
      return new HostlerError("unsupported", 'the agent does not know this call; restart it with "hostler shutdown"');
    return new HostlerError("agent_unreachable", `got HTTP ${status} in place of an agent's answer; check the URL`);
  }
  const info = listed.find(({ type }) => type === ErrorInfoSchema.typeName)?.value ?? "";
  const { hostler_code: code = "", ...details } = fromBinary(ErrorInfoSchema, Buffer.from(info, "base64")).details;
  return new HostlerError(isErrorCode(code) ? code : (bareCodes.get(bare) ?? "internal_error"), message, { details });
}
