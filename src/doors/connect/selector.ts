import type { ProcessSelector } from "../../channel/commands.js";
import { HostlerError } from "../../wire/errors.js";

type Oneof = { case: "pid"; value: number } | { case: "tag"; value: string } | { case: undefined; value?: undefined };

export function selectorOf(oneof: Oneof | undefined): ProcessSelector {
  if (oneof?.case === "pid") return { pid: oneof.value };
  if (oneof?.case === "tag" && oneof.value) return { tag: oneof.value };
  throw new HostlerError("invalid_request", "name the process by its pid or its tag");
}
